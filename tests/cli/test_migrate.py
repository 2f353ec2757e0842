import json

from ledger.store.schema import migrations
from tests.support.postgres import execute, tamper
from tests.support.processes import run_command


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
