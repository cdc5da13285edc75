-- The rest of a repository's settings, so that accepting data loss can say which of them it undoes.
ALTER TABLE repositories
    ADD COLUMN quota bigint,
    ADD COLUMN protected_refs text[],
    ADD COLUMN read_only boolean,
    -- The generation at which those three were mirrored. An older router raises `generation` and leaves them,
    -- so they count only while the two are equal.
    ADD COLUMN settings_generation bigint;
