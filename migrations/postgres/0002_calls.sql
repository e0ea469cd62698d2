-- Call records. Times are milliseconds since 1970. The key is the only index, so that a record
-- costs little to add.

CREATE TABLE calls (
    started      bigint NOT NULL,
    id           text COLLATE "C" NOT NULL,
    node         text NOT NULL,
    call_id      text NOT NULL,
    answered     bigint,
    ended        bigint,
    caller       text NOT NULL,
    caller_name  text,
    callee       text NOT NULL,
    callee_name  text,
    uri          text,
    account      text,
    trunk        text,
    source       text,
    status       bigint,
    reason       text,
    result       text NOT NULL,
    ended_by     text NOT NULL,
    connectivity text NOT NULL,
    PRIMARY KEY (started, id)
);
