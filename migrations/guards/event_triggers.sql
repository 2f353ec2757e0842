-- Nobody drops, alters, rewrites or unguards the log. Only a superuser can install this, or lift it.
--
-- The functions live in a schema of their own, which the log's owner does not own. Other schemas in
-- the database stay open to DDL as usual.

CREATE SCHEMA log_guard;

-- The guard proper. When a command starts, PostgreSQL does not yet say what it will touch, and when it
-- ends, the command may have run code that covers its tracks. So this goes by who is asking: only an
-- owner can change an object, and a role with the rights of an owner of the log gets no DDL at all.
CREATE FUNCTION log_guard.refuse_owner() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) AND EXISTS (
        SELECT FROM pg_namespace AS log, LATERAL (
            SELECT log.nspowner
            UNION SELECT relowner FROM pg_class WHERE relnamespace = log.oid
            UNION SELECT proowner FROM pg_proc WHERE pronamespace = log.oid
        ) AS owners (role)
        WHERE log.nspname = 'log' AND pg_has_role(role, 'USAGE')
    ) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'the log is append-only: %s is refused to %I, which has the rights of its owner', TG_TAG, current_user);
    END IF;
END
$$;

-- A superuser cannot be stopped, only saved from a slip, and for that it is enough to look afterwards.
CREATE FUNCTION log_guard.refuse_slip() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    touched boolean;
BEGIN
    IF TG_EVENT = 'sql_drop' THEN
        touched := EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE address_names[1] = 'log'
            AND object_type IN ('table', 'table column', 'table constraint', 'index', 'trigger', 'function'));
    ELSE
        touched := TG_TAG <> 'REINDEX' AND (
            EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE schema_name = 'log'
                OR object_type IN ('trigger', 'rule', 'policy') AND object_identity LIKE '% on log.%')
            OR EXISTS (SELECT FROM pg_inherits JOIN pg_class ON oid IN (inhrelid, inhparent)
                WHERE relnamespace = to_regnamespace('log'))
            -- A table that was moved, or whose schema was renamed, is reported under its new name.
            OR 3 > (SELECT count(*) FROM pg_class WHERE relnamespace = to_regnamespace('log')
                AND relname IN ('entries', 'hashes', 'checkpoints')));
    END IF;
    IF touched THEN
        RAISE insufficient_privilege USING MESSAGE = format('the log is append-only: this %s is refused', TG_TAG);
    END IF;
END
$$;

CREATE EVENT TRIGGER log_guard_start ON ddl_command_start EXECUTE FUNCTION log_guard.refuse_owner();
CREATE EVENT TRIGGER log_guard_drop ON sql_drop EXECUTE FUNCTION log_guard.refuse_slip();
CREATE EVENT TRIGGER log_guard_end ON ddl_command_end EXECUTE FUNCTION log_guard.refuse_slip();

ALTER EVENT TRIGGER log_guard_start ENABLE ALWAYS;
ALTER EVENT TRIGGER log_guard_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER log_guard_end ENABLE ALWAYS;
