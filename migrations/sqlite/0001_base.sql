-- Provisioning systems may write `subscribers` and `aliases`. The other tables are Tandem's own.

CREATE TABLE subscribers (
    domain      TEXT NOT NULL CHECK (domain <> '' AND domain = lower(domain)),
    username    TEXT NOT NULL CHECK (username <> ''),
    ha1         TEXT CHECK (length(ha1) = 32 AND ha1 NOT GLOB '*[^0-9a-fA-F]*'),
    ha1b        TEXT CHECK (length(ha1b) = 32 AND ha1b NOT GLOB '*[^0-9a-fA-F]*'),
    ha1_sha256  TEXT CHECK (length(ha1_sha256) = 64 AND ha1_sha256 NOT GLOB '*[^0-9a-fA-F]*'),
    ha1b_sha256 TEXT CHECK (length(ha1b_sha256) = 64 AND ha1b_sha256 NOT GLOB '*[^0-9a-fA-F]*'),
    disabled    INTEGER NOT NULL DEFAULT 0 CHECK (disabled IN (0, 1)),
    PRIMARY KEY (domain, username)
) STRICT, WITHOUT ROWID;

CREATE TABLE aliases (
    domain   TEXT NOT NULL,
    alias    TEXT NOT NULL CHECK (alias <> ''),
    username TEXT NOT NULL,
    PRIMARY KEY (domain, alias),
    FOREIGN KEY (domain, username) REFERENCES subscribers ON DELETE CASCADE ON UPDATE CASCADE
) STRICT, WITHOUT ROWID;
CREATE INDEX aliases_of_user ON aliases (domain, username);

-- Which users to read again. A row without a name stands for all of them.
CREATE TABLE subscriber_changes (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    domain   TEXT,
    username TEXT
) STRICT;

-- The last position that was deleted from subscriber_changes.
CREATE TABLE subscriber_changes_pruned (position INTEGER NOT NULL) STRICT;
INSERT INTO subscriber_changes_pruned VALUES (-1);

-- Tells a user who was removed from one who was lost with a disk.
CREATE TABLE subscriber_removals (
    domain     TEXT NOT NULL,
    username   TEXT NOT NULL,
    removed_at INTEGER NOT NULL DEFAULT (CAST(strftime('%s') AS INTEGER)),
    PRIMARY KEY (domain, username)
) STRICT, WITHOUT ROWID;

CREATE TABLE nodes (node TEXT PRIMARY KEY, batch INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE bindings (
    node       TEXT NOT NULL,
    aor        TEXT NOT NULL,
    key        INTEGER NOT NULL,
    live_until INTEGER NOT NULL,
    data       BLOB NOT NULL,
    PRIMARY KEY (node, aor, key)
) STRICT, WITHOUT ROWID;

CREATE TABLE journal (
    node  TEXT NOT NULL,
    kind  TEXT NOT NULL,
    key   TEXT NOT NULL,
    value BLOB NOT NULL,
    PRIMARY KEY (node, kind, key)
) STRICT, WITHOUT ROWID;

-- Most clients leave foreign keys off, so the triggers also do the work of the cascade.
CREATE TRIGGER subscriber_inserted AFTER INSERT ON subscribers BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (new.domain, new.username);
END;

CREATE TRIGGER subscriber_updated AFTER UPDATE ON subscribers BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (new.domain, new.username);
END;

CREATE TRIGGER subscriber_renamed AFTER UPDATE OF domain, username ON subscribers
WHEN (old.domain, old.username) <> (new.domain, new.username) BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (old.domain, old.username);
    DELETE FROM subscriber_removals WHERE domain = old.domain AND username = old.username;
    INSERT INTO subscriber_removals (domain, username) VALUES (old.domain, old.username);
    UPDATE aliases SET domain = new.domain, username = new.username
    WHERE domain = old.domain AND username = old.username;
END;

CREATE TRIGGER subscriber_deleted AFTER DELETE ON subscribers BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (old.domain, old.username);
    DELETE FROM subscriber_removals WHERE domain = old.domain AND username = old.username;
    INSERT INTO subscriber_removals (domain, username) VALUES (old.domain, old.username);
    DELETE FROM aliases WHERE domain = old.domain AND username = old.username;
END;

CREATE TRIGGER alias_inserted AFTER INSERT ON aliases BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (new.domain, new.username);
END;

-- REPLACE takes an alias from its owner without firing the delete trigger.
CREATE TRIGGER alias_replaced BEFORE INSERT ON aliases BEGIN
    INSERT INTO subscriber_changes (domain, username)
    SELECT domain, username FROM aliases WHERE domain = new.domain AND alias = new.alias;
END;

CREATE TRIGGER alias_updated AFTER UPDATE ON aliases BEGIN
    INSERT INTO subscriber_changes (domain, username)
    VALUES (old.domain, old.username), (new.domain, new.username);
END;

CREATE TRIGGER alias_deleted AFTER DELETE ON aliases BEGIN
    INSERT INTO subscriber_changes (domain, username) VALUES (old.domain, old.username);
END;
