import json
import shutil

import pytest

from ledger.store.embedded.supervisor import embedded_postgres
from ledger.store.schema import migrations
from tests.support.postgres import execute, tamper
from tests.support.processes import run_command

pytestmark = pytest.mark.slow


async def test_migrate_says_what_it_did_and_which_guard_is_missing(databases):
    owner, service = await databases.login("CREATEROLE"), await databases.login()
    admin = await databases.empty(f"OWNER {owner}")
    result = await run_command(
        "migrate", "--database", databases.url(admin, owner), "--service-role", service
    )
    *applied, warning = result.out.splitlines()
    assert (result.status, applied) == (0, [f"Applied {each.name}." for each in migrations()])
    assert warning.startswith("Warning: the guard `event-triggers` is not installed")
    await execute(databases.url(admin, service), "TABLE log.entries")

    result = await run_command("migrate", "--database", admin)
    assert result.out == "The schema is up to date.\nEvery guard is in place.\n"


async def test_migrate_fails_on_a_change_that_it_cannot_mend(database):
    await tamper(database.admin, "ALTER TABLE log.hashes SET UNLOGGED")
    result = await run_command("migrate", "--database", database.admin, "--json")
    assert result.status == 1
    assert json.loads(result.out)["broken_guards"] == ["log.hashes is unlogged, so a crash would empty it"]


async def test_commands_start_the_embedded_database_or_find_it_running(tmp_path):
    flags = ["--data-dir", tmp_path / "node"]
    assert (await run_command("migrate", *flags)).out.endswith("Every guard is in place.\n")
    assert "no embedded database is running" in (await run_command("database-url", *flags)).err
    async with embedded_postgres(tmp_path / "node/postgres"):
        url = (await run_command("database-url", *flags)).out.strip()
        assert await execute(url, "TABLE projections.acl") == "SELECT 0"
    shutil.rmtree(tmp_path)
