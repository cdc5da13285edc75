-- Storages and their sets

CREATE TABLE storages (
    storage_id text PRIMARY KEY,
    name text COLLATE "C" NOT NULL,
    url text NOT NULL,
    zone text,
    registered_at timestamptz NOT NULL DEFAULT now(),
    -- Set when the name came back with another id. The row stays, because sets never change their members.
    replaced_at timestamptz
);

CREATE UNIQUE INDEX storages_by_name ON storages (name) WHERE replaced_at IS NULL;

CREATE TABLE storage_sets (
    set_id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- Kept by a trigger, so that placement never has to count. Pools are left out.
    repositories bigint NOT NULL DEFAULT 0,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE storage_set_members (
    set_id integer REFERENCES storage_sets ON DELETE CASCADE,
    storage_id text REFERENCES storages,
    PRIMARY KEY (set_id, storage_id)
);

CREATE FUNCTION notify_topology() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NOTIFY millpond_topology;
    RETURN NULL;
END $$;

CREATE TRIGGER notify_topology AFTER INSERT OR UPDATE OR DELETE ON storages
    FOR EACH ROW EXECUTE FUNCTION notify_topology();
CREATE TRIGGER notify_topology AFTER INSERT OR UPDATE OR DELETE ON storage_set_members
    FOR EACH ROW EXECUTE FUNCTION notify_topology();


-- Repositories and pools

CREATE SEQUENCE repository_ids AS bigint;

CREATE TABLE repositories (
    repository_id bigint PRIMARY KEY DEFAULT nextval('repository_ids'),
    -- Null for a pool. The collation keeps lower() to ASCII, whatever the database's locale.
    path text COLLATE "C",
    set_id integer NOT NULL REFERENCES storage_sets,
    epoch integer NOT NULL DEFAULT 1,
    object_format text NOT NULL CHECK (object_format IN ('sha1', 'sha256')),
    created_at timestamptz NOT NULL DEFAULT now(),

    -- The rest is a projection of the log at this generation. Pushes do not update it.
    generation bigint NOT NULL,
    visibility text NOT NULL CHECK (visibility IN ('private', 'public')),
    default_branch text,
    network_id bigint REFERENCES repositories DEFERRABLE INITIALLY DEFERRED,
    role text CHECK (role IN ('read-write', 'read-only')),

    CONSTRAINT members_have_a_role CHECK ((network_id IS NULL) = (role IS NULL)),
    CONSTRAINT pools_are_not_members CHECK (path IS NOT NULL OR network_id IS NULL),
    CONSTRAINT only_pools_lack_a_branch CHECK ((path IS NULL) = (default_branch IS NULL))
);

CREATE UNIQUE INDEX repositories_by_path ON repositories (lower(path));
CREATE INDEX repositories_by_network ON repositories (network_id) WHERE network_id IS NOT NULL;

CREATE TABLE repository_assignments (
    repository_id bigint REFERENCES repositories ON DELETE CASCADE,
    storage text COLLATE "C",
    PRIMARY KEY (repository_id, storage)
);

CREATE FUNCTION count_repositories() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.path IS NOT NULL THEN
        UPDATE storage_sets SET repositories = repositories - 1 WHERE set_id = OLD.set_id;
    END IF;
    IF NEW.path IS NOT NULL THEN
        UPDATE storage_sets SET repositories = repositories + 1 WHERE set_id = NEW.set_id;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER count_repositories AFTER INSERT OR UPDATE OF set_id OR DELETE ON repositories
    FOR EACH ROW EXECUTE FUNCTION count_repositories();


-- A network stays together

CREATE FUNCTION storages_of(repository bigint) RETURNS text[] LANGUAGE sql STABLE AS $$
    SELECT ARRAY(SELECT storage FROM repository_assignments WHERE repository_id = repository ORDER BY storage)
$$;

-- A member is compared with its pool alone, so a fork costs the same in a network of any size.
-- The row locks order a move and a racing fork, each of which would pass on its own snapshot.
CREATE FUNCTION check_placement(changed bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    subject repositories;
    pool repositories;
    stray bigint;
BEGIN
    SELECT * INTO subject FROM repositories WHERE repository_id = changed FOR NO KEY UPDATE;
    IF subject.network_id IS NOT NULL THEN
        SELECT * INTO pool FROM repositories WHERE repository_id = subject.network_id FOR SHARE;
        IF pool.set_id <> subject.set_id OR storages_of(pool.repository_id) <> storages_of(changed) THEN
            stray := changed;
        END IF;
    ELSIF FOUND AND subject.path IS NULL THEN
        pool := subject;
        SELECT repository_id INTO stray FROM repositories
        WHERE network_id = changed
            AND (set_id <> pool.set_id OR storages_of(repository_id) <> (SELECT storages_of(changed)))
        LIMIT 1;
    END IF;
    IF stray IS NOT NULL THEN
        RAISE check_violation USING
            CONSTRAINT = 'network_stays_together',
            MESSAGE = format('repository %s would be on %s, apart from its pool %s on %s',
                stray, storages_of(stray), pool.repository_id, storages_of(pool.repository_id)),
            HINT = 'Move a pool and all of its members in one transaction.';
    END IF;
END $$;

CREATE FUNCTION network_stays_together() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM check_placement(id)
    FROM (SELECT OLD.repository_id UNION SELECT NEW.repository_id) AS touched (id)
    WHERE id IS NOT NULL;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER network_stays_together AFTER INSERT OR UPDATE OR DELETE ON repository_assignments
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION network_stays_together();
CREATE CONSTRAINT TRIGGER network_is_joined_in_place AFTER INSERT ON repositories
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW
    WHEN (NEW.network_id IS NOT NULL) EXECUTE FUNCTION network_stays_together();
CREATE CONSTRAINT TRIGGER network_stays_together AFTER UPDATE ON repositories
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW
    WHEN ((OLD.network_id, OLD.set_id) IS DISTINCT FROM (NEW.network_id, NEW.set_id))
    EXECUTE FUNCTION network_stays_together();


-- Work that spans this database and a log

-- Every path that is in use or promised. A repository being created has a claim but no row yet, and one
-- being renamed has two claims.
CREATE TABLE path_claims (
    folded_path text COLLATE "C" PRIMARY KEY CHECK (folded_path = lower(folded_path)),
    repository_id bigint NOT NULL
);

CREATE INDEX path_claims_by_repository ON path_claims (repository_id);

CREATE TABLE intents (
    -- One at a time for each repository. A fork's intent belongs to the fork, not to its parent.
    repository_id bigint PRIMARY KEY,
    request_id text NOT NULL UNIQUE,
    set_id integer NOT NULL REFERENCES storage_sets,
    operation jsonb NOT NULL,
    -- The key of an advisory lock that the owning router holds while it lives. Null once it has let go.
    owner bigint,
    leased_until timestamptz NOT NULL,
    -- Raised by each takeover, which fences off the owners before it.
    tenure integer NOT NULL DEFAULT 1,
    recorded_at timestamptz NOT NULL DEFAULT now()
);
