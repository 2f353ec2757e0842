-- The outbox of acl-ledger. It belongs in the application's database, and running this again changes nothing.

CREATE SCHEMA IF NOT EXISTS acl_outbox;

-- The events that the ledger has not acknowledged. A row is deleted once it has, so there is no cursor that
-- could pass a transaction which is slow to commit.
CREATE TABLE IF NOT EXISTS acl_outbox.events (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ledger text NOT NULL CONSTRAINT is_a_ledger_name CHECK (ledger ~ '^[a-z0-9][a-z0-9-]{0,62}$'),
    event jsonb NOT NULL,
    id uuid NOT NULL DEFAULT gen_random_uuid(),  -- Unlike the number, it is not given again after a restore.
    committed_at timestamptz,
    error text  -- Why the event is set aside.
);
CREATE INDEX IF NOT EXISTS waiting ON acl_outbox.events (ledger, committed_at, number) WHERE error IS NULL;

CREATE TABLE IF NOT EXISTS acl_outbox.relays (
    ledger text PRIMARY KEY,
    last_sent_at timestamptz NOT NULL
);

-- The last `committed_at`, in microseconds since 1970. It keeps the order if the server's clock is set back.
CREATE SEQUENCE IF NOT EXISTS acl_outbox.clock;

CREATE OR REPLACE FUNCTION acl_outbox.emit(ledger text, events jsonb) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO acl_outbox.events (ledger, event)
    SELECT emit.ledger, given.event
    FROM jsonb_array_elements(CASE jsonb_typeof(events) WHEN 'array' THEN events ELSE jsonb_build_array(events) END)
        WITH ORDINALITY AS given (event, place)
    ORDER BY given.place
$$;

-- An event gets its time, and so its place, as its transaction commits. By then the transaction has waited
-- for every other whose rows it changed, wherever in it the call to `emit` stood.
CREATE OR REPLACE FUNCTION acl_outbox.stamp() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    microseconds bigint := nextval('acl_outbox.clock');
    present bigint := extract(epoch FROM clock_timestamp()) * 1000000;
BEGIN
    IF microseconds < present THEN
        microseconds := setval('acl_outbox.clock', present);
    END IF;
    UPDATE acl_outbox.events
    SET committed_at = timestamptz 'epoch' + microseconds * interval '1 microsecond'
    WHERE number = NEW.number;
    RETURN NULL;
END
$$;

DO $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = 'acl_outbox.events'::regclass AND tgname = 'stamp') THEN
        CREATE CONSTRAINT TRIGGER stamp AFTER INSERT ON acl_outbox.events DEFERRABLE INITIALLY DEFERRED
            FOR EACH ROW WHEN (NEW.committed_at IS NULL) EXECUTE FUNCTION acl_outbox.stamp();
        ALTER TABLE acl_outbox.events ENABLE ALWAYS TRIGGER stamp;
    END IF;
END
$$;

CREATE OR REPLACE VIEW acl_outbox.status AS
SELECT ledger,
       count(number) FILTER (WHERE error IS NULL) AS waiting,
       min(committed_at) FILTER (WHERE error IS NULL) AS waiting_since,
       count(error) AS set_aside,
       max(last_sent_at) AS last_sent_at
FROM acl_outbox.events FULL JOIN acl_outbox.relays USING (ledger)
GROUP BY ledger;

REVOKE ALL ON FUNCTION acl_outbox.emit(text, jsonb), acl_outbox.stamp() FROM PUBLIC;
