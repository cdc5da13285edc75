-- Restoring an older dump over this database leaves the table behind, and its rows still apply.

-- Purged objects, for restores and imports. The logs block them only in repositories that still exist.
CREATE TABLE IF NOT EXISTS blocks (
    -- What was purged, under each name by which a backup or an import may know it. See router/catalog/blocks.py.
    subject text,
    object_id text,
    purged_from text NOT NULL,
    purged_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (subject, object_id)
);

CREATE INDEX IF NOT EXISTS blocks_by_object ON blocks (object_id);
