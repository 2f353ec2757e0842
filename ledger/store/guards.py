"""An audit of the catalog: whether the log's guards are in place, and what a login could do to the log.

The expectations are in this release's files, never in the database. A superuser can lift a guard and
put it back within one transaction, which no audit sees. Only verifying the entries shows that.
"""

import re
from dataclasses import dataclass

from ledger.store.database import Connection
from ledger.store.schema import guard_sql, migrations

_TABLES = {
    "entries": "position bigint, ledger text, event_id text, leaf_hash bytea, entry bytea",
    "hashes": "index bigint, level smallint, ledger text, hash bytea",
    "checkpoints": "size bigint, ledger text, note bytea",
}
_CATALOG = f"""
    WITH wanted (name, columns) AS (VALUES {", ".join(map(str, _TABLES.items()))}),
    log AS (SELECT * FROM pg_namespace WHERE nspname = 'log'),
    tables AS (
        SELECT 'log.' || name AS label, columns, pg_class.*
        FROM wanted LEFT JOIN pg_class ON relname = name AND relnamespace = (SELECT oid FROM log)
    )
"""

# Each query returns one sentence for each fault that it finds.
_SHAPE = """
    SELECT label || ' ' || fault FROM tables, LATERAL (VALUES
        (relkind IS DISTINCT FROM 'r', 'is gone, or is no longer a table'),
        (relkind = 'r' AND relpersistence <> 'p', 'is unlogged, so a crash would empty it'),
        (relrowsecurity, 'has row-level security, which can hide rows'),
        (EXISTS (SELECT FROM pg_rewrite WHERE ev_class = tables.oid), 'has a rule'),
        (EXISTS (SELECT FROM pg_inherits WHERE tables.oid IN (inhrelid, inhparent)),
            'has a parent or a child'),
        (EXISTS (SELECT FROM pg_trigger WHERE tgrelid = tables.oid AND NOT tgisinternal
            AND tgname NOT IN ('refuse_statement', 'refuse_row')), 'has a trigger that is not ours'),
        (columns <> (
            SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum) FROM pg_attribute
            WHERE attrelid = tables.oid AND attnum > 0 AND NOT attisdropped AND NOT atthasmissing
        ), 'has other columns than it was given')
    ) AS faults (found, fault) WHERE found
"""
# `tgtype` is a set of bits: 1 row, 2 before, 8 delete, 16 update, 32 truncate.
_TRIGGERS = """
    SELECT format('the trigger %s on %s is missing, disabled or changed', name, label)
    FROM tables, (VALUES ('refuse_statement', 58), ('refuse_row', 27)) AS triggers (name, type)
    WHERE NOT EXISTS (
        SELECT FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
        WHERE tgrelid = tables.oid AND relhastriggers AND tgname = name AND tgtype = type AND tgenabled = 'A'
            AND tgqual IS NULL AND tgattr = '' AND pronamespace = relnamespace AND proname = 'refuse_change'
    )
"""
_EVENT_TRIGGERS = """
    SELECT format('the event trigger %s is missing, disabled or changed', name)
    FROM (VALUES
        ('log_guard_start', 'ddl_command_start', 'log_guard.refuse_owner()'),
        ('log_guard_drop', 'sql_drop', 'log_guard.refuse_slip()'),
        ('log_guard_end', 'ddl_command_end', 'log_guard.refuse_slip()')
    ) AS triggers (name, event, function)
    WHERE NOT EXISTS (
        SELECT FROM pg_event_trigger JOIN pg_proc ON pg_proc.oid = evtfoid
            JOIN pg_roles ON pg_roles.oid = proowner
        WHERE evtname = name AND evtevent = event AND evtenabled = 'A' AND evttags IS NULL
            AND evtfoid::regprocedure::text = function AND rolsuper AND NOT prosecdef
    )
    UNION ALL
    SELECT 'the setting event_triggers is off, for the server or for a role'
    WHERE current_setting('event_triggers', true) = 'off' OR EXISTS (
        SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting
        WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
            AND setting ~* '^event_triggers=(of|[fn0])'
    )
"""
# Since PostgreSQL 16 a role's creator stays a member that can administer it, but cannot act as it.
_PRIVILEGES = """,
    owners AS (
        SELECT * FROM pg_roles WHERE oid IN (
            SELECT nspowner FROM log UNION SELECT relowner FROM tables
            UNION SELECT proowner FROM pg_proc JOIN log ON pronamespace = log.oid
        )
    )
    SELECT format('the log belongs to %I, which can log in or is a superuser', rolname)
    FROM owners WHERE rolcanlogin OR rolsuper
    UNION
    SELECT format('%s is a member of %I, which owns the log', member::regrole, rolname)
    FROM owners JOIN pg_auth_members AS membership ON roleid = owners.oid
    WHERE NOT to_jsonb(membership) @> '{"inherit_option": false, "set_option": false}'
    UNION
    SELECT format('%s may %s on %s',
        coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), privilege_type, label)
    FROM tables, aclexplode(relacl) WHERE grantee <> relowner AND privilege_type <> 'SELECT'
    UNION
    SELECT 'PUBLIC may append' FROM pg_proc JOIN log ON pronamespace = log.oid
    WHERE proname = 'append' AND has_function_privilege('public', pg_proc.oid, 'EXECUTE')
"""
_POWERS = """
    SELECT power FROM pg_roles AS me, LATERAL (VALUES
        (rolcreaterole, 'can create roles, and so make itself the log''s owner'),
        (pg_has_role((SELECT datdba FROM pg_database WHERE datname = current_database()), 'MEMBER'),
            'can drop the database'),
        (EXISTS (SELECT FROM tables WHERE has_table_privilege(oid, 'INSERT, UPDATE, DELETE, TRUNCATE')),
            'owns the log''s tables or may write to them'),
        (pg_has_role('pg_execute_server_program', 'MEMBER') OR pg_has_role('pg_write_server_files', 'MEMBER'),
            'can write the server''s files')
    ) AS powers (held, power) WHERE rolname = current_user AND held AND NOT rolsuper
    UNION ALL
    SELECT 'is a superuser' WHERE EXISTS (SELECT FROM pg_roles WHERE rolsuper AND pg_has_role(oid, 'MEMBER'))
"""
_FUNCTIONS = """
    SELECT nspname || '.' || proname, prosrc FROM pg_proc JOIN pg_namespace ON pg_namespace.oid = pronamespace
    WHERE nspname IN ('log', 'log_guard')
"""
_HAS_RECORD = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'log' AND tablename = 'guards')"
_RECORDED = "SELECT name FROM ONLY log.guards"
# `migrate` also records the table's own object id, which a restored dump does not keep.
_IS_RESTORED = """
    SELECT EXISTS (SELECT FROM ONLY log.guards WHERE name LIKE 'oid %' AND name <> 'oid ' || tableoid)
"""
_SERVER = "SELECT current_user, current_setting('fsync') = 'on'"

_CHECKS = {"triggers": _TRIGGERS, "privileges": _PRIVILEGES, "event-triggers": _EVENT_TRIGGERS}
_IF_NEVER_INSTALLED = {
    "privileges": "the log belongs to a login, not to a role that nobody can log in as. "
    "Run `acl-ledger migrate` as a superuser, or as a login with CREATEROLE",
    "event-triggers": "nothing stops the log's owner from altering or dropping it, though verification "
    "would show it. Run `acl-ledger migrate` as a superuser",
}
_IF_RESTORED = (
    "the database was restored from a dump, which did not bring it back whole. "
    "Run `acl-ledger migrate`, with the role flags if you use them"
)
_DEFINITION = re.compile(r"FUNCTION (log\w*\.\w+)\([^$;]*AS \$\$(.*?)\$\$", re.DOTALL)


@dataclass(frozen=True)
class GuardAudit:
    """What is wrong with the log's guards.

    `broken` is what someone has changed since the installation. `missing` has never been installed
    in this database: the login could not, or a dump was restored without it.
    """

    broken: list[str]
    missing: list[str]


async def audit_guards(connection: Connection) -> GuardAudit:
    """Compare the catalog with this release's guards. Any login that may read the log can call it."""
    async with connection.transaction():
        await connection.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        recorded = {"triggers"}
        restored = await is_restored(connection)
        if await connection.fetchval(_HAS_RECORD) and not restored:
            recorded.update(row[0] for row in await connection.fetch(_RECORDED))
        audit = GuardAudit(await _faults(connection, _SHAPE), [])
        for guard, query in _CHECKS.items():
            faults = await _faults(connection, query)
            if guard in recorded:
                audit.broken.extend(faults)
            elif faults:
                cause = _IF_RESTORED if restored else _IF_NEVER_INSTALLED[guard]
                audit.missing.append(f"the guard `{guard}` is not installed: {cause}")
            else:
                recorded.add(guard)
        audit.broken.extend(await _changed_functions(connection, "event-triggers" in recorded))
    return audit


async def is_restored(connection: Connection) -> bool:
    """Tell whether the database has been restored from a dump since its guards were last installed."""
    return bool(await connection.fetchval(_HAS_RECORD) and await connection.fetchval(_IS_RESTORED))


async def audit_login(connection: Connection) -> list[str]:
    """What is unsafe about serving through this connection."""
    login, syncs = (await connection.fetch(_SERVER))[0]
    warnings = [] if syncs else ["the server runs with fsync off, so a crash can lose acknowledged events"]
    if powers := await _faults(connection, _POWERS):
        warnings.append(
            f"the login {login} can do more than read and append: it {', and '.join(powers)}. "
            "Serve with a login that `acl-ledger migrate --service-role` has been given"
        )
    return warnings


async def _faults(connection: Connection, query: str) -> list[str]:
    return sorted(row[0] for row in await connection.fetch(_CATALOG + query))


async def _changed_functions(connection: Connection, with_event_triggers: bool) -> list[str]:
    scripts = [migration.sql for migration in migrations()] + [guard_sql("triggers")]
    if with_event_triggers:
        scripts.append(guard_sql("event_triggers"))
    shipped = dict(_DEFINITION.findall("\n".join(scripts)))  # The last definition of each counts.
    stored = [tuple(row) for row in await connection.fetch(_FUNCTIONS)]
    return [
        f"the function {name} is missing or changed"
        for name, body in shipped.items()
        if [each for each in stored if each[0] == name] != [(name, body)]
    ]
