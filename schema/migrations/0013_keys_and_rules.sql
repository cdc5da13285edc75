-- Restoring an older dump over this database leaves these tables behind, with rows that may no longer apply.
-- They depend on no older table, sequence or function: that would stop the dump from replacing it.
DROP TABLE IF EXISTS token_refs, ssh_keys, issuers;

-- Not a column of tokens, which the first release reads with `*`. A token without a row may write every ref.
CREATE TABLE token_refs (
    token_id bigint PRIMARY KEY,
    refs text[] NOT NULL
);

CREATE TABLE ssh_keys (
    -- From the tokens' sequence, which a recovery of the catalog already advances.
    key_id bigint PRIMARY KEY,
    token_id bigint NOT NULL,
    -- The SHA-256 of the key as SSH sends it.
    digest bytea NOT NULL UNIQUE,
    public_key text NOT NULL,
    comment text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON ssh_keys (token_id);

CREATE TABLE issuers (
    name text PRIMARY KEY,
    repositories text[] NOT NULL,
    access text NOT NULL CHECK (access IN ('read', 'write', 'admin')),
    audience text NOT NULL,
    -- In PEM, the newer last.
    public_keys text[] NOT NULL CHECK (cardinality(public_keys) BETWEEN 1 AND 2),
    created_at timestamptz NOT NULL DEFAULT now()
);

-- A proxy may merge the slashes of a name in a request's path.
CREATE UNIQUE INDEX ON issuers (regexp_replace(name, '/+', '/', 'g'));

CREATE OR REPLACE FUNCTION delete_with_token() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM token_refs WHERE token_id = OLD.token_id;
    DELETE FROM ssh_keys WHERE token_id = OLD.token_id;
    RETURN NULL;
END $$;

DROP TRIGGER IF EXISTS delete_with_token ON tokens;
CREATE TRIGGER delete_with_token AFTER DELETE ON tokens FOR EACH ROW EXECUTE FUNCTION delete_with_token();

-- What note_change() and count_token_change() do for tokens.
CREATE OR REPLACE FUNCTION note_access_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO catalog_changes DEFAULT VALUES;
    IF TG_OP <> 'INSERT' THEN
        UPDATE token_changes SET changes = changes + 1;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER note_access_change AFTER UPDATE OR DELETE OR TRUNCATE ON token_refs
    EXECUTE FUNCTION note_access_change();
CREATE TRIGGER note_access_change AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON ssh_keys
    EXECUTE FUNCTION note_access_change();
CREATE TRIGGER note_access_change AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON issuers
    EXECUTE FUNCTION note_access_change();

-- At most one row: the private keys that all routers present, sealed with the cluster secret.
CREATE TABLE IF NOT EXISTS ssh_host_keys (
    is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
    sealed bytea NOT NULL
);

-- JSON, without secrets. Like the other settings here, it is valid only while `settings_generation` is not null.
ALTER TABLE repositories ADD COLUMN IF NOT EXISTS rules text;
