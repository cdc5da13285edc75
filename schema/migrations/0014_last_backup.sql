-- Restoring an older dump over this database leaves the table behind, with a row that may no longer apply.
-- It depends on no older table, sequence or function: that would stop the dump from replacing it.
DROP TABLE IF EXISTS last_backup;

-- At most one row: when `millpond backup` last reported a complete backup.
CREATE TABLE last_backup (
    is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
    completed_at timestamptz NOT NULL
);
