-- Like the other settings here, it is valid only while `settings_generation` is not null.
ALTER TABLE repositories ADD COLUMN IF NOT EXISTS require_lfs_objects boolean;
