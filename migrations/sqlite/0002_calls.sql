-- Call records. Times are milliseconds since 1970. The key is the only index, so that a record
-- costs little to add.

CREATE TABLE calls (
    started      INTEGER NOT NULL,
    id           TEXT NOT NULL,
    node         TEXT NOT NULL,
    call_id      TEXT NOT NULL,
    answered     INTEGER,
    ended        INTEGER,
    caller       TEXT NOT NULL,
    caller_name  TEXT,
    callee       TEXT NOT NULL,
    callee_name  TEXT,
    uri          TEXT,
    account      TEXT,
    trunk        TEXT,
    source       TEXT,
    status       INTEGER,
    reason       TEXT,
    result       TEXT NOT NULL,
    ended_by     TEXT NOT NULL,
    connectivity TEXT NOT NULL,
    PRIMARY KEY (started, id)
) STRICT, WITHOUT ROWID;
