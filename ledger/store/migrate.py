"""Bringing a database up to this release: its migrations, then its guards and grants, in one transaction."""

import asyncpg

from ledger.model.errors import Conflict, Forbidden
from ledger.store.connect import describe
from ledger.store.database import LONG_QUERY_SECONDS, Connection, Database
from ledger.store.guards import GuardAudit, audit_guards, is_restored
from ledger.store.roles import Grantees, Roles, borrow_owner, grant, read_grantees, reserve_advisory_locks
from ledger.store.schema import Migration, guard_sql, pending_migrations

# With this search_path, nothing that another role has created can pose as a built-in.
_LOCK = """
    SET LOCAL search_path = pg_catalog, pg_temp;
    SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = '60s';
    SELECT pg_advisory_xact_lock(hashtextextended('acl-ledger/migrate', 0));
"""
_IS_SUPERUSER = "SELECT rolsuper FROM pg_roles WHERE rolname = current_user"
_LIFT_EVENT_TRIGGERS = """
    DROP EVENT TRIGGER IF EXISTS log_guard_start;
    DROP EVENT TRIGGER IF EXISTS log_guard_drop;
    DROP EVENT TRIGGER IF EXISTS log_guard_end;
    DROP SCHEMA IF EXISTS log_guard CASCADE;
"""
_RECORD_MIGRATION = "INSERT INTO log.migrations (number, name, sha256) VALUES ($1, $2, $3)"
_RECORD_GUARDS = "INSERT INTO log.guards SELECT unnest($1::text[] || ('oid ' || 'log.guards'::regclass::oid))"


async def migrate(url: str, roles: Roles | None = None, *, mend: bool = False) -> list[str]:
    """Apply what is pending, and return its names.

    If nothing is pending and `roles` have their rights, it only reads, so any login can call it. In
    particular it does not put back a guard that someone has removed, which would hide that they did.
    `mend` does.
    """
    async with (
        await Database.open(url, max_size=1, query_seconds=LONG_QUERY_SECONDS) as db,
        db.connection() as connection,
    ):
        if (encoding := connection.get_settings().server_encoding) not in ("UTF8", "SQL_ASCII"):
            raise Conflict(f"its encoding is {encoding}; expected UTF8", field="database")
        try:
            # At this level, a node that waited for the lock sees what its holder committed.
            async with connection.transaction(isolation="read_committed"):
                await connection.execute(_LOCK)
                pending = await pending_migrations(connection)
                grantees = await read_grantees(connection, roles or Roles())
                is_due = pending or grantees != await read_grantees(connection, Roles())
                if is_due or (mend and await _needs_mending(connection)):
                    if roles is not None and roles.are_sole_users:
                        await reserve_advisory_locks(connection)
                    await _install(connection, pending, grantees)
        except asyncpg.InsufficientPrivilegeError as error:
            raise Forbidden(
                f"{describe(error)}. Run `acl-ledger migrate` as the login that set the database "
                "up, or as a superuser, and name this one with --service-role or --projector-role",
                field="database",
            ) from error
        except asyncpg.PostgresError as error:
            raise Conflict(f"cannot migrate: {describe(error)}", field="database") from error
    return [migration.name for migration in pending]


async def _needs_mending(connection: Connection) -> bool:
    return await is_restored(connection) or await audit_guards(connection) != GuardAudit([], [])


async def _install(connection: Connection, pending: list[Migration], grantees: Grantees) -> None:
    superuser = await connection.fetchval(_IS_SUPERUSER)
    if superuser:
        await connection.execute(_LIFT_EVENT_TRIGGERS)
    owner = await borrow_owner(connection)
    for migration in pending:
        await connection.execute(migration.sql)
        await connection.execute(_RECORD_MIGRATION, migration.number, migration.name, migration.sha256)
    await connection.execute(guard_sql("triggers"))
    installed = {"triggers": True, "privileges": owner is not None, "event-triggers": superuser}
    await connection.execute("DELETE FROM log.guards")
    await connection.execute(_RECORD_GUARDS, [name for name, is_there in installed.items() if is_there])
    await grant(connection, owner, grantees)
    if superuser:
        await connection.execute(guard_sql("event_triggers"))
