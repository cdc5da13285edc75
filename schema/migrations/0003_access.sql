CREATE TABLE tokens (
    token_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- The SHA-256 of the token, which is random and long enough to need no salt.
    digest bytea NOT NULL UNIQUE,
    name text NOT NULL,
    repositories text[] NOT NULL,
    access text NOT NULL CHECK (access IN ('read', 'write', 'admin')),
    expires_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now()
);

-- One row. Routers watch it, to learn that the tokens that they have cached may be out of date.
CREATE TABLE token_changes (changes bigint NOT NULL);
INSERT INTO token_changes VALUES (0);

CREATE FUNCTION count_token_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE token_changes SET changes = changes + 1;
    RETURN NULL;
END $$;

CREATE TRIGGER count_token_change AFTER UPDATE OR DELETE OR TRUNCATE ON tokens
    FOR EACH STATEMENT EXECUTE FUNCTION count_token_change();


CREATE TABLE audit_records (
    record_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    actor text NOT NULL,
    address text NOT NULL,
    request_id text NOT NULL,
    action text NOT NULL,
    subject text NOT NULL,
    -- JSON, but not jsonb, which cannot hold every string.
    request text,
    -- Null until the response is known. The row is written before anything is done.
    status integer
);

CREATE INDEX audit_records_by_age ON audit_records (at);


-- A digest of the caller, the request and its Idempotency-Key, by which a repeat recognizes its own claim.
ALTER TABLE path_claims ADD COLUMN claimed_by bytea;
