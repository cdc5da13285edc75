-- Not a column of tokens, which the first release reads with `*`. A token without a row may write every ref.
CREATE TABLE token_refs (
    token_id bigint PRIMARY KEY REFERENCES tokens ON DELETE CASCADE,
    refs text[] NOT NULL
);

CREATE TABLE ssh_keys (
    -- From the tokens' sequence, which a recovery of the catalog already advances.
    key_id bigint PRIMARY KEY DEFAULT nextval('tokens_token_id_seq'),
    token_id bigint NOT NULL REFERENCES tokens ON DELETE CASCADE,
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

CREATE TRIGGER count_token_change AFTER UPDATE OR DELETE OR TRUNCATE ON token_refs
    FOR EACH STATEMENT EXECUTE FUNCTION count_token_change();
CREATE TRIGGER count_token_change AFTER UPDATE OR DELETE OR TRUNCATE ON ssh_keys
    FOR EACH STATEMENT EXECUTE FUNCTION count_token_change();
CREATE TRIGGER count_token_change AFTER UPDATE OR DELETE OR TRUNCATE ON issuers
    FOR EACH STATEMENT EXECUTE FUNCTION count_token_change();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON ssh_keys EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON issuers EXECUTE FUNCTION note_change();

-- At most one row: the private keys that all routers present, sealed with the cluster secret.
CREATE TABLE ssh_host_keys (
    is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
    sealed bytea NOT NULL
);

-- JSON, without secrets. Like the other settings here, it is valid only while `settings_generation` is not null.
ALTER TABLE repositories ADD COLUMN IF NOT EXISTS rules text;
