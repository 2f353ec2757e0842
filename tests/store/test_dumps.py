"""pg_dump and pg_restore."""

import asyncio
import subprocess
from pathlib import Path

import asyncpg
import pytest

from ledger.store.embedded.binaries import installed_binaries
from ledger.store.guards import GuardAudit, audit_guards
from ledger.store.migrate import migrate
from ledger.store.roles import Roles
from tests.fixtures.postgres import PGBOUNCER, PROGRAMS
from tests.support.postgres import WRITES, connected, execute

pytestmark = pytest.mark.skipif(PGBOUNCER is not None, reason="pg_dump needs a session of its own")


async def run(program, *arguments):
    command = [Path(PROGRAMS or installed_binaries().directory) / program, *map(str, arguments)]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)


async def audit(url):
    async with connected(url) as connection:
        return await audit_guards(connection)


async def dump(url, file):
    done = await run("pg_dump", "--format=custom", "--file", file, url)
    assert done.returncode == 0, done.stderr


async def test_the_reader_and_the_service_can_dump_and_the_reader_changes_nothing(
    database, databases, tmp_path
):
    await migrate(database.admin, Roles(reader=(login := await databases.login())))
    reader = databases.url(database.admin, login)
    for url in (reader, database.service):
        await dump(url, tmp_path / "dump")
    await execute(reader, "TABLE projections.acl; TABLE projections.resources; TABLE projections.memberships")
    assert await audit(reader) == GuardAudit([], [])
    for sql in WRITES:
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await execute(reader, sql)


async def test_guards_that_a_restore_left_out_are_missing_and_not_broken(database, databases, tmp_path):
    await dump(database.admin, tmp_path / "dump")
    login = await databases.login("CREATEROLE")
    hosted = databases.url(admin := await databases.empty(f"OWNER {login}"), login)
    await run("pg_restore", "--no-owner", "--no-acl", "--dbname", hosted, tmp_path / "dump")
    restored = await audit(hosted)
    assert (restored.broken, ["restored from a dump" in text for text in restored.missing]) == (
        [],
        [True] * 2,
    )

    await migrate(hosted, mend=True)
    await execute(admin, "GRANT INSERT ON log.entries TO PUBLIC")
    assert (await audit(hosted)).broken == ["PUBLIC may INSERT on log.entries"]


async def test_after_a_whole_restore_and_migrate_a_lifted_guard_is_broken(database, databases, tmp_path):
    await dump(database.admin, tmp_path / "dump")
    await run("pg_restore", "--dbname", url := await databases.empty(), tmp_path / "dump")
    assert await audit(url) == GuardAudit([], [])
    await migrate(url, mend=True)
    await execute(url, "DROP EVENT TRIGGER log_guard_start")
    assert len((await audit(url)).broken) == 1
