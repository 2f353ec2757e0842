"""Who owns the log, and what the other logins are granted.

Roles belong to the whole cluster, and privileges to one database. So there are no group roles, whose
members would reach every ledger database in the cluster: each login is granted its rights directly.
"""

import secrets
from contextlib import suppress
from dataclasses import dataclass, field

import asyncpg

from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.store.database import Connection

# All that pg_dump reads.
_READ = """
    GRANT USAGE ON SCHEMA log, projections, witness, nodes, names TO {role};
    GRANT SELECT ON ALL TABLES IN SCHEMA log, projections, witness, nodes, names TO {role};
    GRANT SELECT ON ALL SEQUENCES IN SCHEMA log, projections, witness, nodes, names TO {role};
"""
_COMMON = """
    GRANT USAGE ON SCHEMA log, projections TO {role};
    GRANT SELECT ON ALL TABLES IN SCHEMA log, projections TO {role};
    GRANT EXECUTE ON FUNCTION projections.request_rebuild TO {role};
"""
_SERVE = f"""{_COMMON}
    GRANT EXECUTE ON FUNCTION log.lock, log.append TO {{role}};
    GRANT USAGE ON SCHEMA witness, nodes TO {{role}};
    GRANT SELECT, INSERT, UPDATE, DELETE ON nodes.roll TO {{role}};
    GRANT SELECT, INSERT, UPDATE ON nodes.keys TO {{role}};
    GRANT SELECT, INSERT, DELETE ON nodes.sign_outs TO {{role}};
    GRANT SELECT, INSERT ON nodes.formats TO {{role}};
    GRANT SELECT, INSERT, UPDATE ON witness.cosignatures TO {{role}};
    GRANT INSERT, UPDATE, DELETE ON names.sealed TO {{role}};
    GRANT INSERT, TRUNCATE ON names.keys TO {{role}};
"""
_PROJECT = f"""{_COMMON}
    GRANT INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA projections TO {{role}};
    GRANT EXECUTE ON FUNCTION projections.may_pack, projections.unpack TO {{role}};
"""

_SERVING = """
    SELECT grantee::regrole::text FROM pg_proc, aclexplode(proacl)
    WHERE pronamespace = to_regnamespace('log') AND proname = 'append' AND grantee NOT IN (0, proowner)
"""
_PROJECTING = """
    SELECT grantee::regrole::text FROM pg_class, aclexplode(relacl)
    WHERE relnamespace = to_regnamespace('projections') AND relname = 'builds'
        AND privilege_type = 'INSERT' AND grantee NOT IN (0, relowner)
"""
_READING = """
    SELECT grantee::regrole::text FROM pg_class, aclexplode(relacl)
    WHERE privilege_type = 'SELECT' AND grantee NOT IN (0, relowner)
        AND relnamespace::regnamespace || '.' || relname IN ('log.entries', 'projections.builds_id_seq')
    GROUP BY grantee HAVING count(DISTINCT pg_class.oid) = 2
"""
# Appends take turns by advisory locks, so whoever may take one can hold them up.
_LOCK_FUNCTIONS = """
    SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc
    WHERE pronamespace = 'pg_catalog'::regnamespace AND proname ~ '^pg_(try_)?advisory_(xact_)?lock'
"""
_MUST_GRANT_LOCKS = """
    SELECT rolsuper AND NOT has_function_privilege('public', 'pg_advisory_xact_lock(bigint)', 'EXECUTE')
    FROM pg_roles WHERE rolname = current_user
"""
_NAMED = "SELECT oid::regrole::text FROM pg_roles WHERE rolname = $1"
_INHERITS = "SELECT rolinherit OR rolsuper FROM pg_roles WHERE rolname = current_user"
_OWNER = """
    SELECT nspowner::regrole::text FROM pg_namespace JOIN pg_roles ON pg_roles.oid = nspowner
    WHERE nspname = 'log' AND rolname LIKE 'acl\\_ledger\\_owner\\_%' AND NOT rolcanlogin AND NOT rolsuper
"""
# The login that set the database up owns the other schemas, and has been serving.
_OWNING_LOGIN = "SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'projections'"
_HAND_OVER = """
    SELECT format('ALTER TABLE %s OWNER TO %s', oid::regclass, $1::text) FROM pg_class
    WHERE relnamespace = 'log'::regnamespace AND relkind = 'r' AND relowner <> $1::regrole
    UNION ALL
    SELECT format('ALTER FUNCTION %s OWNER TO %s', oid::regprocedure, $1::text) FROM pg_proc
    WHERE pronamespace = 'log'::regnamespace AND proowner <> $1::regrole
"""
# An operator's ALTER DEFAULT PRIVILEGES may have given others more than reading.
_REVOKE_WRITES = """
    SELECT DISTINCT format(
        'REVOKE %s ON %s FROM %s CASCADE', privilege_type, oid::regclass,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM pg_class, aclexplode(relacl)
    WHERE relnamespace = 'log'::regnamespace AND grantee <> relowner AND privilege_type <> 'SELECT'
"""


@dataclass(frozen=True)
class Roles:
    """The existing roles that are to serve, to project and to read. Those granted earlier keep their rights.

    If they `are_sole_users` of the database, only those that write may take advisory locks in it.
    """

    service: str | None = None
    projector: str | None = None
    reader: str | None = None
    are_sole_users: bool = False


@dataclass(frozen=True)
class Urls:
    """A database's logins, which may all be the same. Each URL can hold a password."""

    admin: str = field(repr=False)
    service: str = field(repr=False)
    projector: str = field(repr=False)
    roles: Roles = Roles()
    reader: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Grantees:
    """Role names, quoted for SQL."""

    serving: frozenset[str]
    projecting: frozenset[str]
    reading: frozenset[str]


async def read_grantees(connection: Connection, added: Roles) -> Grantees:
    """The roles that serve, project and read already, together with those to be added."""
    found = []
    for query, flag, name in (
        (_SERVING, "service-role", added.service),
        (_PROJECTING, "projector-role", added.projector),
        (_READING, "reader-role", added.reader),
    ):
        roles = {row[0] for row in await connection.fetch(query)}
        if name is not None:
            if (role := await connection.fetchval(_NAMED, name)) is None:
                raise Invalid(f"there is no role {quoted(name)}; create it first", field=flag)
            roles.add(role)
        found.append(frozenset(roles))
    return Grantees(*found)


async def borrow_owner(connection: Connection) -> str | None:
    """Become a member of the role that owns the log, creating it if there is none.

    Returns None if the login may not, and then the log belongs to the login itself. The new role's name
    is random, so that nobody can have prepared a role of that name.
    """
    owner: str | None = await connection.fetchval(_OWNER)
    if not await connection.fetchval(_INHERITS):
        return None
    with suppress(asyncpg.InsufficientPrivilegeError):
        async with connection.transaction():
            if owner is None:
                owner = f"acl_ledger_owner_{secrets.token_hex(4)}"
                await connection.execute(f"CREATE ROLE {owner} NOLOGIN")
            await connection.execute(f"GRANT {owner} TO CURRENT_USER")
        return owner
    return None


async def grant(connection: Connection, owner: str | None, grantees: Grantees) -> None:
    """Hand the log to its borrowed owner, grant each role its rights, and give the owner back."""
    serving = set(grantees.serving)
    if owner is not None:
        serving.update(row[0] for row in await connection.fetch(_OWNING_LOGIN))
        await connection.execute(f"ALTER SCHEMA log OWNER TO {owner}")
        await _run_each(connection, _HAND_OVER, owner)
    await _run_each(connection, _REVOKE_WRITES)
    await connection.execute("REVOKE ALL ON ALL FUNCTIONS IN SCHEMA log, projections FROM PUBLIC")
    for role in serving | grantees.reading:
        await connection.execute(_READ.format(role=role))
    for role in serving:
        await connection.execute(_SERVE.format(role=role))
    for role in grantees.projecting:
        await connection.execute(_PROJECT.format(role=role))
    writing = serving.union(grantees.projecting, filter(None, [owner]))
    if writing and await connection.fetchval(_MUST_GRANT_LOCKS):
        functions = await connection.fetchval(_LOCK_FUNCTIONS)
        await connection.execute(f"GRANT EXECUTE ON FUNCTION {functions} TO {', '.join(writing)}")
    if owner is not None:
        await connection.execute(f"REVOKE {owner} FROM CURRENT_USER")


async def reserve_advisory_locks(connection: Connection) -> None:
    """Take advisory locks away from every login. `grant` gives them back to those that write."""
    functions = await connection.fetchval(_LOCK_FUNCTIONS)
    await connection.execute(f"REVOKE EXECUTE ON FUNCTION {functions} FROM PUBLIC")


async def _run_each(connection: Connection, query: str, *arguments: str) -> None:
    for (statement,) in await connection.fetch(query, *arguments):
        await connection.execute(statement)
