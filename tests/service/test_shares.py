"""Whatever waits on the database leaves the other kinds of work, and the other ledgers, their connections."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from ledger.api.http import bodies
from ledger.service import service
from ledger.store import log
from tests.support.api import created, granted, revoked, updated
from tests.support.postgres import connected
from tests.support.processes import eventually

WAITING = (
    "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
)
BOB = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.fixture
async def two(api):
    ledgers = [await api.new_ledger(), await api.new_ledger()]
    for each in ledgers:
        await each.apply(
            created("ann", "doc"), granted("ann", "doc", "bob", "read"), revoked("ann", "doc", "bob")
        )
    return ledgers


async def test_checks_and_appends_need_none_of_the_readers_connections(shared_node, two):
    pools = (
        (shared_node.service.db, service.OTHER_CONNECTIONS),
        (shared_node.service.history_db.db, service.PAST_CONNECTIONS),
    )
    async with AsyncExitStack() as stack:
        for pool, size in pools:
            for _ in range(size):
                await stack.enter_async_context(pool.connection())
        await two[0].apply(granted("ann", "doc", "bob", "read"))
        assert await two[0].allows("bob", "read", "doc")


async def test_one_ledgers_readers_leave_room_for_anothers(shared_node, two):
    async with AsyncExitStack() as stack:
        for pool in (shared_node.service.db, shared_node.service.history_db.db):
            for _ in range(service.READERS_OF_A_LEDGER):
                await stack.enter_async_context(pool.connection_for(two[0].name))
        queued = asyncio.gather(*(two[0].get("events") for _ in range(12)))
        assert await two[1].allows("bob", "read", "doc", at=2)
        assert len((await two[1].get("events"))["events"]) == 4
        assert not queued.done()
    assert {len(each["events"]) for each in await queued} == {4}


async def test_a_question_gives_up_on_a_locked_projection(shared_node, two):
    await two[0].allows("bob", "read", "doc", at=1)
    async with connected(shared_node.database.admin) as admin, admin.transaction():
        await admin.execute("LOCK projections.acl_rows")
        reply = await two[0].call("GET", "check", at=2, **BOB)
    assert (reply.status, "lock timeout" in reply.detail) == (503, True)
    assert await two[0].allows("bob", "read", "doc", at=2)


async def test_a_ledger_whose_appends_are_stuck_holds_up_no_other(shared_node, two, monkeypatch):
    monkeypatch.setattr(bodies, "MAX_HELD_BYTES_A_LEDGER", 100_000)
    large = [updated("ann", "doc", note="n" * 60_000)]
    async with (
        connected(shared_node.database.admin) as watcher,
        connected(shared_node.database.service) as other,
    ):

        async def is_waiting():
            return await watcher.fetchval(WAITING)

        await log.begin_and_lock(other, two[0].name)
        first = asyncio.create_task(two[0].submit(*large))
        await eventually(is_waiting)
        stuck = asyncio.gather(first, *(two[0].apply(updated("ann", "doc")) for _ in range(20)))
        assert (await two[0].call("POST", "events", large)).status == 429
        await two[1].apply(*large)
        assert not await two[0].allows("bob", "read", "doc")
        assert not first.done()
    await stuck
