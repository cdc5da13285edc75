ALTER TABLE storages ADD COLUMN draining boolean NOT NULL DEFAULT false;

ALTER TABLE storage_sets
    -- Set when it was revived on fewer storages than it had. Self-repair makes up the difference.
    ADD COLUMN wanted_size integer,
    -- It is being revived from a survivor, and gets no requests even if its majority returns.
    ADD COLUMN condemned boolean NOT NULL DEFAULT false,
    -- The row stays, so that a node that was down can be told to drop its copy.
    ADD COLUMN retired_at timestamptz,
    -- It was given up for lost, and its nodes keep their folders.
    ADD COLUMN fenced boolean NOT NULL DEFAULT false;

CREATE TRIGGER notify_topology AFTER UPDATE OF condemned, retired_at, wanted_size ON storage_sets
    FOR EACH ROW EXECUTE FUNCTION notify_topology();

CREATE INDEX repositories_by_set ON repositories (set_id, epoch);


CREATE TABLE jobs (
    job_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    subject text NOT NULL,
    request jsonb NOT NULL,
    -- Two jobs with one key are never open at once.
    key text,
    state text NOT NULL DEFAULT 'queued' CHECK (state IN ('queued', 'running', 'done', 'failed', 'cancelled')),
    cancelling boolean NOT NULL DEFAULT false,
    progress jsonb NOT NULL DEFAULT '{}',
    result jsonb,
    error jsonb,
    -- As for intents.
    owner bigint,
    leased_until timestamptz,
    tenure integer NOT NULL DEFAULT 0,
    created_at timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,

    CONSTRAINT ended_jobs_are_dated CHECK ((finished_at IS NULL) = (state IN ('queued', 'running')))
);

CREATE UNIQUE INDEX open_jobs_by_key ON jobs (key) WHERE finished_at IS NULL;
CREATE INDEX open_jobs ON jobs (job_id) WHERE finished_at IS NULL;
CREATE INDEX ended_jobs ON jobs (finished_at) WHERE finished_at IS NOT NULL;


CREATE SEQUENCE placement_epochs AS integer START 2;

-- The logs know how far a move has come. Its row says that somebody must see it to an end.
CREATE TABLE moves (
    epoch integer PRIMARY KEY DEFAULT nextval('placement_epochs'),
    repository_id bigint NOT NULL,
    -- The placement group when the move began: the network, or the lone repository.
    unit_id bigint,
    source_set integer NOT NULL REFERENCES storage_sets,
    target_set integer NOT NULL REFERENCES storage_sets,
    survivor text REFERENCES storages,
    job_id bigint REFERENCES jobs ON DELETE SET NULL,
    -- The catalog points at the target. All that is left is to release the source's copies.
    switched boolean NOT NULL DEFAULT false
);

CREATE UNIQUE INDEX one_move_at_a_time ON moves (unit_id) WHERE NOT switched;
