-- Provisioning systems may write `subscribers` and `aliases`. The other tables are Tandem's own.

CREATE TABLE subscribers (
    domain      text COLLATE "C" NOT NULL CHECK (domain <> '' AND domain = lower(domain)),
    username    text COLLATE "C" NOT NULL CHECK (username <> ''),
    ha1         text CHECK (octet_length(ha1) = 32 AND ha1 !~ '[^0-9a-fA-F]'),
    ha1b        text CHECK (octet_length(ha1b) = 32 AND ha1b !~ '[^0-9a-fA-F]'),
    ha1_sha256  text CHECK (octet_length(ha1_sha256) = 64 AND ha1_sha256 !~ '[^0-9a-fA-F]'),
    ha1b_sha256 text CHECK (octet_length(ha1b_sha256) = 64 AND ha1b_sha256 !~ '[^0-9a-fA-F]'),
    disabled    boolean NOT NULL DEFAULT false,
    PRIMARY KEY (domain, username)
);

CREATE TABLE aliases (
    domain   text COLLATE "C" NOT NULL,
    alias    text COLLATE "C" NOT NULL CHECK (alias <> ''),
    username text COLLATE "C" NOT NULL,
    PRIMARY KEY (domain, alias),
    FOREIGN KEY (domain, username) REFERENCES subscribers ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE INDEX aliases_of_user ON aliases (domain, username);

-- Which users to read again. A row without a name stands for all of them. Sequence numbers do
-- not commit in order, so the position is the transaction's id, which a reader can compare with
-- the snapshot that it last read in.
CREATE TABLE subscriber_changes (
    position bigint NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    domain   text COLLATE "C",
    username text COLLATE "C"
);
CREATE INDEX subscriber_changes_in_order ON subscriber_changes (position);
ALTER TABLE subscriber_changes REPLICA IDENTITY FULL;

-- The last position that was deleted from subscriber_changes.
CREATE TABLE subscriber_changes_pruned (position bigint PRIMARY KEY);
INSERT INTO subscriber_changes_pruned VALUES (-1);

-- Tells a user who was removed from one who was lost with a disk.
CREATE TABLE subscriber_removals (
    domain     text COLLATE "C" NOT NULL,
    username   text COLLATE "C" NOT NULL,
    removed_at bigint NOT NULL DEFAULT extract(epoch FROM now()),
    PRIMARY KEY (domain, username)
);

CREATE TABLE nodes (node text COLLATE "C" PRIMARY KEY, batch bigint NOT NULL);

-- The room left in each page lets a refresh leave the index alone.
CREATE TABLE bindings (
    node       text COLLATE "C" NOT NULL,
    aor        text COLLATE "C" NOT NULL,
    key        bigint NOT NULL,
    live_until bigint NOT NULL,
    data       bytea NOT NULL,
    PRIMARY KEY (node, aor, key)
) WITH (fillfactor = 80);

CREATE TABLE journal (
    node  text COLLATE "C" NOT NULL,
    kind  text COLLATE "C" NOT NULL,
    key   text COLLATE "C" NOT NULL,
    value bytea NOT NULL,
    PRIMARY KEY (node, kind, key)
);

-- Runs as its owner, so that a provisioning role needs rights on its two tables only.
CREATE FUNCTION note_subscriber_changes() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO subscriber_changes DEFAULT VALUES;
    END IF;
    IF TG_OP IN ('INSERT', 'UPDATE') THEN
        INSERT INTO subscriber_changes (domain, username) SELECT domain, username FROM new_rows;
    END IF;
    IF TG_OP IN ('UPDATE', 'DELETE') THEN
        INSERT INTO subscriber_changes (domain, username) SELECT domain, username FROM old_rows;
    END IF;
    IF TG_OP = 'DELETE' AND TG_TABLE_NAME = 'subscribers' THEN
        INSERT INTO subscriber_removals (domain, username) SELECT domain, username FROM old_rows
        ON CONFLICT (domain, username) DO UPDATE SET removed_at = excluded.removed_at;
    ELSIF TG_OP = 'UPDATE' AND TG_TABLE_NAME = 'subscribers' THEN
        INSERT INTO subscriber_removals (domain, username)
        SELECT domain, username FROM old_rows EXCEPT SELECT domain, username FROM new_rows
        ON CONFLICT (domain, username) DO UPDATE SET removed_at = excluded.removed_at;
    END IF;
    RETURN NULL;
END
$$;
REVOKE ALL ON FUNCTION note_subscriber_changes() FROM PUBLIC;

DO $$ BEGIN
    EXECUTE format(
        'ALTER FUNCTION note_subscriber_changes() SET search_path = %I, pg_temp', current_schema()
    );
END $$;

CREATE TRIGGER inserted AFTER INSERT ON subscribers
    REFERENCING NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER updated AFTER UPDATE ON subscribers
    REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER deleted AFTER DELETE ON subscribers
    REFERENCING OLD TABLE AS old_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER truncated AFTER TRUNCATE ON subscribers
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();

CREATE TRIGGER inserted AFTER INSERT ON aliases
    REFERENCING NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER updated AFTER UPDATE ON aliases
    REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER deleted AFTER DELETE ON aliases
    REFERENCING OLD TABLE AS old_rows
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
CREATE TRIGGER truncated AFTER TRUNCATE ON aliases
    FOR EACH STATEMENT EXECUTE FUNCTION note_subscriber_changes();
