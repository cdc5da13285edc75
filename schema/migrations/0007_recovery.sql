-- Restoring an older dump over this database leaves these behind, with rows that no longer apply.
DROP TABLE IF EXISTS catalog_changes, catalog_state, log_positions;

-- A data directory that another one replaced may come back. One that an operator removed may not.

ALTER TABLE storages ADD COLUMN may_return boolean NOT NULL DEFAULT false;

UPDATE storages SET may_return = true WHERE EXISTS (
    SELECT FROM storages AS successor
    WHERE successor.name = storages.name AND successor.storage_id <> storages.storage_id
        AND successor.registered_at = storages.replaced_at
);

-- A trigger, so that it also holds for what an older router registers.
CREATE OR REPLACE FUNCTION let_predecessor_return() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE storages SET may_return = true
    WHERE name = NEW.name AND storage_id <> NEW.storage_id AND replaced_at = now();
    RETURN NULL;
END $$;

CREATE TRIGGER let_predecessor_return AFTER INSERT ON storages
    FOR EACH ROW WHEN (NEW.replaced_at IS NULL) EXECUTE FUNCTION let_predecessor_return();

-- How far each member of a storage set had come, for a router that starts after a node has gone back in time.

CREATE TABLE log_positions (
    set_id integer,
    storage_id text,
    term bigint NOT NULL,
    entry bigint NOT NULL,
    PRIMARY KEY (set_id, storage_id)
);

-- Comparing the catalog with the logs

ALTER TABLE storage_sets
    -- The XOR of name_checksum over its repositories. Its leader reports the same of its log.
    ADD COLUMN names_checksum bigint NOT NULL DEFAULT 0,
    -- The database has gone back in time. This set's rows have not been brought up to date yet, or some of its
    -- repositories cannot be listed because others have their paths or ids.
    ADD COLUMN recovery text CHECK (recovery IN ('unchecked', 'conflicted')),
    -- How its log and the catalog differ, where only an operator can say which is right.
    ADD COLUMN discrepancy text;

CREATE OR REPLACE FUNCTION name_checksum(id bigint, epoch integer, path text) RETURNS bigint
LANGUAGE sql IMMUTABLE STRICT AS $$
    SELECT ('x' || left(encode(sha256(convert_to(id || ' ' || epoch || ' ' || path, 'UTF8')), 'hex'), 16))
        ::bit(64)::bigint
$$;

CREATE OR REPLACE FUNCTION keep_names_checksum() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.path IS NOT NULL THEN
        UPDATE storage_sets
        SET names_checksum = names_checksum # name_checksum(OLD.repository_id, OLD.epoch, OLD.path)
        WHERE set_id = OLD.set_id;
    END IF;
    IF NEW.path IS NOT NULL THEN
        UPDATE storage_sets
        SET names_checksum = names_checksum # name_checksum(NEW.repository_id, NEW.epoch, NEW.path)
        WHERE set_id = NEW.set_id;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER keep_names_checksum AFTER INSERT OR UPDATE OF set_id, epoch, path OR DELETE ON repositories
    FOR EACH ROW EXECUTE FUNCTION keep_names_checksum();

CREATE OR REPLACE AGGREGATE xor_of (bigint) (SFUNC = int8xor, STYPE = bigint, INITCOND = '0');

UPDATE storage_sets SET names_checksum = (
    SELECT xor_of(name_checksum(repository_id, epoch, path)) FROM repositories
    WHERE repositories.set_id = storage_sets.set_id
);

-- Noticing that the database has gone back in time

-- A row for each statement that gives out an id or takes something away. Nodes keep the latest row that a
-- router has seen, and a database that lacks it has gone back. A counter would be a lock that all writers share.
CREATE TABLE catalog_changes (
    change_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at bigint NOT NULL DEFAULT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
);

INSERT INTO catalog_changes DEFAULT VALUES;

-- One row.
CREATE TABLE catalog_state (
    -- Changes up to here need no row: they are old, or their loss has been dealt with.
    settled_through bigint NOT NULL,
    -- When a router noticed that the database had gone back. Null once an operator has acknowledged that.
    went_back_at timestamptz
);

INSERT INTO catalog_state VALUES (0, NULL);

CREATE OR REPLACE FUNCTION note_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO catalog_changes DEFAULT VALUES;
    RETURN NULL;
END $$;

CREATE TRIGGER note_change AFTER INSERT ON audit_records EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT ON jobs EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT ON moves EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON repositories EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OF retired_at ON storage_sets EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER UPDATE OF replaced_at ON storages FOR EACH ROW EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON tokens EXECUTE FUNCTION note_change();
CREATE TRIGGER note_change AFTER INSERT OR DELETE ON webhooks FOR EACH ROW EXECUTE FUNCTION note_change();
