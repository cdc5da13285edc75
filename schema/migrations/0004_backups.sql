-- One row. Ids mean something only within a cluster, so a backup says which cluster it is of.
CREATE TABLE cluster_identity (cluster_id text NOT NULL);
INSERT INTO cluster_identity VALUES (replace(gen_random_uuid()::text, '-', ''));

-- Pools that were brought in, so that the other members of their networks can find them.
CREATE TABLE pool_origins (
    pool_id bigint PRIMARY KEY REFERENCES repositories ON DELETE CASCADE,
    origin text NOT NULL
);

CREATE INDEX pool_origins_by_origin ON pool_origins (origin);

-- Files are on their way to it, so it is not retired for being empty. Draining does not wait for this.
ALTER TABLE storage_sets ADD COLUMN reserved_until timestamptz;
