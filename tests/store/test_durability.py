"""A commit is acknowledged only once the synchronous standby has it, whatever the server's defaults are."""

import asyncio
from contextlib import aclosing

import pytest

from ledger.model.errors import Unavailable
from ledger.store import log
from ledger.store.database import Database
from ledger.store.migrate import migrate
from tests.fixtures.postgres import PROGRAMS
from tests.support.clusters import Clusters
from tests.support.postgres import execute
from tests.support.processes import eventually

CANCEL_WAITS = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture(scope="module")
async def url():
    """A server whose synchronous standby is away."""
    async with aclosing(Clusters(PROGRAMS)) as clusters:
        server = await clusters.primary(fsync="off", synchronous_standby_names="away")
        await migrate(f"{server.url}?synchronous_commit=local")
        yield server.url


@pytest.mark.parametrize("level", ["off", "local", "remote_write", "on"])
async def test_a_commit_waits_for_the_standby_and_a_cancelled_wait_is_not_acknowledged(url, level):
    async def append():
        async with db.connection() as connection:
            await log.begin_and_lock(connection, level)
            assert await connection.fetchval("SHOW synchronous_commit") == "on"
            await log.append(connection, level, log.Append(0, [b"entry"], [b""], [None], [], b"note"))
            await log.commit(connection)

    async def has_ended():
        await execute(url, CANCEL_WAITS)
        return appending.done()

    async with await Database.open(f"{url}?synchronous_commit={level}&client_min_messages=error") as db:
        appending = asyncio.create_task(append())
        await eventually(has_ended)
        with pytest.raises(Unavailable, match="the commit was not confirmed"):
            await appending
