import asyncio
from urllib.parse import urlsplit

import asyncpg
import pytest

from ledger.model.errors import Conflict, Forbidden, Invalid
from ledger.store import log, schema
from ledger.store.guards import GuardAudit, audit_guards, audit_login
from ledger.store.migrate import migrate
from ledger.store.roles import Roles
from ledger.store.schema import Migration, migrations, require_current
from tests.support.postgres import connected, execute, tamper

NAMES = [migration.name for migration in migrations()]
FIRST = log.Append(0, [b"entry"], [b"hash"], [None], [], b"note")


@pytest.fixture
def release(monkeypatch):
    """Ship one more migration, as a later release would."""

    def ship(sql):
        later = (*migrations(), Migration(9000, "9000_later", sql))
        monkeypatch.setattr(schema, "migrations", lambda: later)

    return ship


async def owned_database(databases, attributes):
    login = await databases.login(attributes)
    admin = await databases.empty(f"OWNER {login}")
    return admin, databases.url(admin, login)


async def test_nodes_that_start_at_once_apply_each_migration_once(databases):
    url = await databases.empty()
    name = urlsplit(url).path[1:]
    await execute(url, f"ALTER DATABASE {name} SET default_transaction_isolation = serializable")
    assert sorted(await asyncio.gather(*(migrate(url) for _ in range(3)))) == [[], [], NAMES]


@pytest.mark.parametrize(
    ("attributes", "missing", "power"),
    [
        ("SUPERUSER", [], "it is a superuser"),
        ("CREATEROLE CREATEDB", ["event-triggers"], "it can create roles"),
        ("CREATEROLE NOINHERIT", ["privileges", "event-triggers"], "owns the log's tables"),
        ("", ["privileges", "event-triggers"], "owns the log's tables"),
    ],
)
async def test_one_login_gets_every_guard_that_it_can_install(databases, release, attributes, missing, power):
    _, url = await owned_database(databases, attributes)
    assert await migrate(url) == NAMES
    release("ALTER TABLE log.migrations ADD later text; CREATE TABLE log.later (id int)")
    assert await migrate(url) == ["9000_later"]

    async with connected(url) as connection:
        audit = await audit_guards(connection)
        assert (audit.broken, [text.split("`")[1] for text in audit.missing]) == ([], missing)
        assert power in (await audit_login(connection))[-1]
        await log.append(connection, "a", FIRST)
        await connection.execute("TABLE log.later; DELETE FROM projections.builds")
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await connection.execute("DELETE FROM log.entries")


async def test_a_hosted_owner_sets_up_logins_that_reach_no_other_database(databases):
    (admin, url), (other_admin, other) = [await owned_database(databases, "CREATEROLE") for _ in range(2)]
    roles = Roles(await databases.login(), await databases.login())
    await migrate(other)
    await migrate(url)
    await migrate(url, roles)

    async with connected(databases.url(admin, roles.service)) as service:
        await log.append(service, "a", FIRST)
        assert not [text for text in await audit_login(service) if "login" in text]
    await execute(databases.url(admin, roles.projector), "DELETE FROM projections.builds")
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        await execute(databases.url(other_admin, roles.service), "TABLE log.entries")
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        await execute(url, "DROP TABLE log.entries")


async def test_a_superuser_adds_the_guards_that_the_first_login_could_not(databases):
    admin, url = await owned_database(databases, "")
    await migrate(url)
    await migrate(admin, mend=True)
    async with connected(url) as connection:
        assert await audit_guards(connection) == GuardAudit(broken=[], missing=[])
        await log.append(connection, "a", FIRST)
        await connection.execute("DELETE FROM projections.builds")


async def test_an_upgrade_keeps_the_guards_and_extends_the_grants(database, superuser, release):
    release("CREATE INDEX later ON log.entries (leaf_hash); CREATE TABLE projections.later (id int)")
    async with connected(database.service) as service:
        with pytest.raises(Conflict, match="migration 9000_later has not been applied"):
            await require_current(service)
        with pytest.raises(Forbidden, match="Run `acl-ledger migrate` as"):
            await migrate(database.service)

        assert await migrate(database.admin) == ["9000_later"]
        await require_current(service)
    assert await migrate(database.service) == []
    await execute(database.projector, "INSERT INTO projections.later VALUES (1)")
    assert await audit_guards(superuser) == GuardAudit(broken=[], missing=[])


async def test_a_migration_that_fails_leaves_nothing_behind(database, superuser, release):
    release("CREATE TABLE log.later (id int); SELECT 1 / 0")
    with pytest.raises(Conflict, match="cannot migrate: division by zero"):
        await migrate(database.admin)
    assert await superuser.fetchval("SELECT to_regclass('log.later')") is None
    assert await audit_guards(superuser) == GuardAudit(broken=[], missing=[])


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("INSERT INTO log.migrations VALUES (9000, '9000_later', '')", "newer than this release"),
        ("UPDATE log.migrations SET sha256 = 'other' WHERE number = 1", "0001_log has the checksum other"),
    ],
)
async def test_a_schema_from_another_release_is_refused(database, sql, message):
    await tamper(database.admin, sql)
    with pytest.raises(Conflict, match=message):
        await migrate(database.admin)


async def test_an_unsuitable_database_is_refused_with_the_cause(databases):
    with pytest.raises(Conflict, match="its encoding is LATIN1; expected UTF8"):
        await migrate(await databases.empty("TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'"))
    url = await databases.empty()
    with pytest.raises(Invalid, match="service-role: there is no role"):
        await migrate(url, Roles(service="no'body"))
    with pytest.raises(Forbidden, match="permission denied for database"):
        await migrate(databases.url(url, await databases.login()))
    await execute(url, "CREATE SCHEMA log")
    with pytest.raises(Conflict, match='schema "log" already exists'):
        await migrate(url)
