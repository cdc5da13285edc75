-- With `generation` and `number`, the cursor. It tells apart the events from before and after a revival.
ALTER TABLE webhooks ADD COLUMN era bigint NOT NULL DEFAULT 0;
