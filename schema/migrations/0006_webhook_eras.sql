-- The cursor's incarnation, beside `generation` and `number`. It tells events before a revival from later.
ALTER TABLE webhooks ADD COLUMN era bigint NOT NULL DEFAULT 0;
