-- The rest of a repository's settings, so that accepting data loss can say which of them it undoes.
ALTER TABLE repositories
    ADD COLUMN IF NOT EXISTS quota bigint,
    ADD COLUMN IF NOT EXISTS protected_refs text[],
    ADD COLUMN IF NOT EXISTS read_only boolean,
    -- Equal to `generation` while those three are known. Otherwise all four are null.
    ADD COLUMN IF NOT EXISTS settings_generation bigint;

-- An older router writes a row's generation without these settings, and so does a correction from the logs.
-- Restoring an older dump over this database leaves the function behind.
CREATE OR REPLACE FUNCTION forget_settings() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.quota = NULL;
    NEW.protected_refs = NULL;
    NEW.read_only = NULL;
    NEW.settings_generation = NULL;
    RETURN NEW;
END $$;

DROP TRIGGER IF EXISTS forget_settings ON repositories;
CREATE TRIGGER forget_settings BEFORE UPDATE OF generation ON repositories
    FOR EACH ROW WHEN (NEW.settings_generation = OLD.settings_generation) EXECUTE FUNCTION forget_settings();
