CREATE TABLE webhooks (
    webhook_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    repository_id bigint NOT NULL REFERENCES repositories ON DELETE CASCADE,
    -- The whole URL and the signing secret, sealed with the cluster secret.
    target bytea NOT NULL,
    shown_url text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),

    -- The last event that the receiver has taken.
    generation bigint NOT NULL,
    number bigint NOT NULL,
    delivered_at timestamptz,
    gaps integer NOT NULL DEFAULT 0,

    -- New events raise `nudges`. A router that finds no event left sets `served` to the value that `nudges`
    -- had before it looked, so an event that arrives in between is not missed.
    nudges bigint NOT NULL DEFAULT 1,
    served bigint NOT NULL DEFAULT 0,

    failures integer NOT NULL DEFAULT 0,
    last_error text,
    -- The end of a router's lease if there is an owner, and otherwise of the pause after a failure.
    not_before timestamptz NOT NULL DEFAULT now(),
    owner bigint,
    tenure bigint NOT NULL DEFAULT 0
);

CREATE INDEX webhooks_by_repository ON webhooks (repository_id);
CREATE INDEX webhooks_with_work ON webhooks (not_before) WHERE nudges > served;
