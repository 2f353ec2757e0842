-- No row of the log is changed or removed, whoever asks.
--
-- Both levels are needed. TRUNCATE fires only statement triggers; logical replication, and a write
-- through a parent table, fire only row triggers. ALWAYS keeps them on when session_replication_role
-- is `replica`. None fires on INSERT, so an append does not pay for them.

CREATE OR REPLACE FUNCTION log.refuse_change() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING MESSAGE = format(
        'the log is append-only: %s on %I.%I is refused', TG_OP, TG_TABLE_SCHEMA, TG_TABLE_NAME);
END
$$;

DO $$
DECLARE
    guarded text;
BEGIN
    FOREACH guarded IN ARRAY ARRAY['entries', 'hashes', 'checkpoints'] LOOP
        EXECUTE format('
            CREATE OR REPLACE TRIGGER refuse_statement BEFORE UPDATE OR DELETE OR TRUNCATE ON log.%1$I
                FOR EACH STATEMENT EXECUTE FUNCTION log.refuse_change();
            CREATE OR REPLACE TRIGGER refuse_row BEFORE UPDATE OR DELETE ON log.%1$I
                FOR EACH ROW EXECUTE FUNCTION log.refuse_change();
            ALTER TABLE log.%1$I ENABLE ALWAYS TRIGGER refuse_statement, ENABLE ALWAYS TRIGGER refuse_row;
        ', guarded);
    END LOOP;
END
$$;
