"""Several nodes on one database, and commits that are slow or fail."""

import asyncio
import gc

import asyncpg
import pytest

from ledger.model.events import BaseEvent
from ledger.service import batch, sequencer
from ledger.store import log
from tests.support.api import created, event, granted, revoked, updated
from tests.support.nodes import running_node


@pytest.fixture
async def ledger(node):
    ledger = await node.api.new_ledger("acme")
    await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    return ledger


@pytest.fixture
async def second(node):
    async with running_node(node.database, node.service.data_dir.path, projector=False) as other:
        yield other.api


@pytest.fixture
def gate(monkeypatch):
    """Holds the next commit, with its rows written, until `opened` is set."""

    class Gate:
        reached, opened = asyncio.Event(), asyncio.Event()

    async def commit(connection, real=log.commit):
        monkeypatch.setattr(log, "commit", real)
        Gate.reached.set()
        await Gate.opened.wait()
        await real(connection)

    Gate.close = lambda: monkeypatch.setattr(log, "commit", commit)
    yield Gate
    Gate.opened.set()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


async def test_requests_that_wait_together_share_one_checkpoint(node, ledger, gate):
    gate.close()
    first = asyncio.create_task(ledger.apply(updated("ann", "doc")))
    await gate.reached.wait()
    rest = asyncio.gather(*(ledger.apply(updated("ann", "doc")) for _ in range(30)))
    await until(lambda: node.service.waiting_events == 30)
    gate.opened.set()
    assert sorted([await first, *await rest]) == list(range(3, 34))
    async with node.service.db.connection() as connection:
        sizes = await connection.fetch("SELECT size FROM log.checkpoints WHERE ledger = 'acme' ORDER BY size")
    assert [size for (size,) in sizes] == [1, 3, 4, 34]


async def test_no_reader_sees_a_change_before_its_commit(ledger, gate):
    gate.close()
    grant = asyncio.create_task(ledger.apply(granted("ann", "doc", "cy", "read")))
    await gate.reached.wait()
    assert not await ledger.allows("cy", "read", "doc")
    assert not await ledger.allows("cy", "read", "doc", consistency="cached")
    gate.opened.set()
    await grant
    assert await ledger.allows("cy", "read", "doc", consistency="cached")


async def test_a_failed_commit_leaves_memory_as_it_was(node, ledger, gate):
    gate.close()
    grant = asyncio.create_task(ledger.call("POST", "events", granted("ann", "doc", "cy", "read")))
    await gate.reached.wait()
    admin = await asyncpg.connect(node.database.admin)
    await admin.execute("""
        SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE datname = current_database() AND state = 'idle in transaction' AND query LIKE '%log.append%'
    """)
    await admin.close()
    gate.opened.set()
    reply = await grant
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    assert not await ledger.allows("cy", "read", "doc")
    assert await ledger.apply(updated("ann", "doc")) == 3


async def test_a_commit_whose_reply_is_lost_is_found_in_the_log(ledger, monkeypatch):
    async def commit(connection, real=log.commit):
        monkeypatch.setattr(log, "commit", real)
        await real(connection)
        connection.terminate()
        raise ConnectionResetError

    monkeypatch.setattr(log, "commit", commit)
    assert await ledger.apply(revoked("ann", "doc", "bob")) == 3
    assert not await ledger.allows("bob", "read", "doc", consistency="cached")


async def test_a_full_queue_answers_429_and_logs_nothing_for_it(node, ledger, gate, monkeypatch):
    monkeypatch.setattr(sequencer, "MAX_WAITING_EVENTS", 2)
    gate.close()
    sent = [asyncio.create_task(ledger.apply(updated("ann", "doc")))]
    await gate.reached.wait()
    sent.append(asyncio.create_task(ledger.apply(updated("ann", "doc"), updated("ann", "doc"))))
    await until(lambda: node.service.waiting_events == 2)
    reply = await ledger.call("POST", "events", updated("ann", "doc"))
    assert (reply.status, reply.headers["Retry-After"]) == (429, "1")
    gate.opened.set()
    assert await asyncio.gather(*sent) == [3, 5]


@pytest.mark.parametrize(
    ("last", "status"),
    [
        (updated("ann", "doc", id="taken", note="other"), 422),  # In the sequencer,
        (updated("ann", "doc", note="x" * 70_000), 422),
        (updated("ann", ""), 422),  # before it,
        (updated("ann", "doc"), 200),  # and not at all.
    ],
)
async def test_a_request_that_fails_leaves_no_events_for_the_collector(ledger, last, status):
    await ledger.apply(updated("ann", "doc", id="taken"))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert (await ledger.call("POST", "events", [updated("ann", "doc"), last])).status == status
        assert await ledger.allows("ann", "read", "doc")
        gc.collect()
        retained = [item for each in gc.garbage if type(each) is list for item in each]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [item for item in retained if isinstance(item, BaseEvent)]


async def test_a_batch_of_too_many_changes_is_refused_whole(node, monkeypatch):
    ledger = await node.api.new_ledger(rules="irods")
    await ledger.apply(
        created("system", "top"), *(created("system", f"f{n}", "file", parent="top") for n in range(60))
    )
    monkeypatch.setattr(batch, "MAX_CHANGES_PER_REQUEST", 100)
    grants = [granted("system", "top", user, "read", recursive=True) for user in ("bob", "cy")]
    assert (await ledger.call("POST", "events", grants)).status == 413
    assert not await ledger.allows("bob", "read", "f0")
    await ledger.apply(grants[0])
    assert await ledger.allows("bob", "read", "f0")


async def test_two_nodes_write_one_gapless_log(ledger, second):
    nodes = [ledger, second.ledger("acme")]
    replies = await asyncio.gather(
        *(nodes[n % 2].call("POST", "events", created("ann", f"r{n // 2}")) for n in range(60))
    )
    assert sorted(reply.body["position"] for reply in replies) == list(range(3, 63))
    assert sorted(reply.status for reply in replies) == [201] * 30 + [409] * 30


async def test_another_node_sees_ledgers_tokens_and_revokes_at_once(node, second):
    for round in range(5):
        here = await node.api.new_ledger()
        issued = await here.ok("POST", "/v1/tokens", {"name": "app", "scopes": ["submit", "check"]})
        there = second.ledger(here.name).using(issued["token"])
        await there.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
        await here.apply(revoked("ann", "doc", "bob"))
        assert not await there.allows("bob", "read", "doc")
        await here.ok("DELETE", f"/v1/tokens/{issued['id']}")
        if round % 2:
            reply = await there.call("POST", "events", updated("ann", "doc"))
        else:
            reply = await there.call("GET", "check", principal="user:bob", action="read", resource="doc")
        assert reply.status == 401


async def test_with_no_projector_a_check_after_a_revoke_never_allows(database, tmp_path):
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = await node.api.new_ledger()
        await ledger.apply(created("ann", "doc"))
        for _ in range(20):
            await ledger.apply(granted("ann", "doc", "bob", "read"))
            assert await ledger.allows("bob", "read", "doc")
            position = await ledger.apply(revoked("ann", "doc", "bob"))
            assert not await ledger.allows("bob", "read", "doc")
            assert not await ledger.allows("bob", "read", "doc", at=position)


async def test_a_restarted_node_remembers_state_and_ids(database, tmp_path):
    grant = granted("ann", "doc", "bob", "read", id="g")
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = await node.api.new_ledger("acme")
        await ledger.apply(created("ann", "doc"), grant, event("resource.published", "ann", resource="doc"))
        before = await ledger.get("acl", resource="doc")
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = node.api.ledger("acme")
        assert await ledger.apply(grant) == 2
        assert await ledger.get("acl", resource="doc") == before
