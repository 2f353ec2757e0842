"""The example in examples/bookkeeping, whose own package is called `ledger`, with the light client."""

import asyncio
import random
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import pytest

from ledger.outbox.relay import POLL_SECONDS
from ledger.outbox.table import Outbox
from tests.support.feeds import settled
from tests.support.postgres import connected
from tests.support.processes import Process, eventually, run_command, served

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples/bookkeeping"
KILLS_OF_EACH = 2

# What the application has committed to its outbox, kept for the comparison with the log.
_KEEP_EMITTED = """
    CREATE TABLE emitted (id uuid);
    CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO public.emitted VALUES (NEW.id); RETURN NULL; END';
    CREATE TRIGGER keep AFTER INSERT ON acl_outbox.events FOR EACH ROW EXECUTE FUNCTION keep();
"""
_BLOCKED_BY_US = (
    "SELECT pid FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))"
)
_IS_QUIET = """
    SELECT NOT EXISTS (SELECT FROM acl_outbox.events) AND NOT EXISTS (
        SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend'
          AND application_name NOT LIKE 'acl-ledger%' AND pid <> pg_backend_pid()
    )
"""


@pytest.fixture
async def books_database(databases):
    async with Outbox(url := await databases.empty()) as outbox:
        await outbox.install()
    return url


@pytest.fixture
def in_example(shell, books_database, tmp_path):
    """The `shell`, in a copy of the example."""
    return partial(
        shell, directory=shutil.copytree(EXAMPLE, tmp_path / "example"), BOOKS_DATABASE=books_database
    )


async def test_its_tests_get_fresh_ledgers_from_a_service_that_they_start(in_example, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("t")
    script = "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m pytest -p acl_ledger.client.pytest_plugin"
    assert "2 passed" in await in_example(script, TMPDIR=scratch, ACL_LEDGER_DATABASE="must not be used")
    assert list(scratch.glob("acl-ledger-*")) == []


async def kill_before_it_removes_what_it_delivered(relay, db):
    """A random moment would seldom be this one, at which a relay could deliver twice."""
    async with db.transaction():
        await eventually(lambda: db.fetch("SELECT FROM acl_outbox.events FOR UPDATE SKIP LOCKED"))
        await eventually(lambda: db.fetch(_BLOCKED_BY_US))
        await relay.stop(signal.SIGKILL)


async def test_the_ledger_ends_equal_to_the_tables_whichever_process_is_killed(
    in_example, books_database, database, tmp_path
):
    chance = random.Random(16)
    victims = chance.sample(
        ["application", "relay", "ledger"], counts=[KILLS_OF_EACH] * 3, k=3 * KILLS_OF_EACH
    )
    await in_example("python -m ledger create_tables")
    async with served(tmp_path / "node", database=database) as server, connected(books_database) as db:
        await db.execute(_KEEP_EMITTED)
        ledger = await server.api.new_ledger("books", mode="record")
        token = (await ledger.with_new_token("submit", "audit", ledger="books", as_system=True)).token
        env = {"ACL_LEDGER_URL": server.url, "ACL_LEDGER_TOKEN": token, "ACL_LEDGER_OUTBOX": books_database}
        bookkeeper = (sys.executable, str(Path(__file__).with_name("busy_bookkeeper.py")))
        application = Process(books_database, "books", 0, env={"PYTHONPATH": EXAMPLE}, command=bookkeeper)

        async def events_flow():
            goal = await ledger.size() + chance.randint(5, 40)

            async def is_reached():
                assert application.running and relay.running, application.output + relay.output  # noqa: PT018
                return await ledger.size() >= goal

            await eventually(is_reached)

        async with Process("relay", "books", env=env) as relay:
            async with application:
                for number, victim in enumerate(victims, 1):
                    await events_flow()
                    await asyncio.sleep(chance.uniform(0, POLL_SECONDS))
                    if victim == "application":
                        await application.stop(signal.SIGKILL)
                        application.arguments[-1] = str(number)
                        application.start()
                    elif victim == "ledger":
                        await server.restart(signal.SIGKILL)
                    else:
                        await kill_before_it_removes_what_it_delivered(relay, db)
                        relay.start()
                await events_flow()
                await application.stop(signal.SIGKILL)
            await eventually(lambda: db.fetchval(_IS_QUIET))
            assert await relay.stop() == 0

        await settled(ledger)
        history = await ledger.pages("events", "events", after=0, limit=1000)
        logged = [item for item in history if item["type"] != "ledger.restated"]
        emitted = [f"outbox:{row['id']}" for row in await db.fetch("SELECT id FROM emitted")]
        assert sorted(item.get("id") for item in logged) == sorted(emitted)
        assert (await ledger.get())["refusals"] == 0

        async def drift_check():
            await in_example(f"python -m ledger export {tmp_path / 'snapshot'}")
            return await run_command("import", "books", tmp_path / "snapshot", "--check", "--prune", env=env)

        checked = await drift_check()
        assert checked.status == 0, checked
        await db.execute("INSERT INTO members VALUES ('group:finance', 'user:unrecorded')")
        assert (await drift_check()).status == 1
