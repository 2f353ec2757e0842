"""Many ledgers are loaded together, and cost nothing while they are idle."""

import asyncio
from types import SimpleNamespace

from ledger.service.loader import Loader
from ledger.store import heads, log
from tests.support.api import created, updated
from tests.support.nodes import running_node
from tests.support.postgres import connected, tamper


async def test_short_logs_are_loaded_together_and_a_false_one_still_halts(database, tmp_path, monkeypatch):
    async with running_node(database, tmp_path, projector=False) as node:
        for name in ("a", "b", "false", "long", "cut"):
            ledger = await node.api.new_ledger(name)
            await ledger.apply(created("ann", "doc", note="n" * (5000 if name == "long" else 1)))
    await tamper(
        database.admin,
        """UPDATE log.entries SET entry = entry || ' ' WHERE ledger = 'false' AND position = 1;
        DELETE FROM log.entries WHERE ledger = 'cut' AND position = 1;
        DELETE FROM log.checkpoints WHERE ledger = 'cut' AND size = 2""",
    )
    read_alone, read_entries = set(), log.read_entries
    monkeypatch.setattr(log, "read_entries", lambda *args: read_alone.add(args[1]) or read_entries(*args))
    async with running_node(database, tmp_path, projector=False) as node:
        assert read_alone == {"system", "false", "long"}
        assert [each.name for each in node.service.ledgers() if each.halted] == ["cut", "false"]
        for name in ("a", "b", "long"):
            assert await node.api.ledger(name).allows("ann", "read", "doc", consistency="cached")
            assert await node.api.ledger(name).apply(updated("ann", "doc")) == 2


class Server:
    """The answers to `Commits`, since a real server's ids move with every other test's database."""

    def __init__(self):
        self.started, self.snapshot, self.leases = 1, "7:7:", []

    async def fetch(self, query, timeout=None):
        return self.leases if "leases" in query else [(self.started, self.snapshot)]


async def test_only_a_transaction_that_has_ended_and_wrote_no_lease_is_news():
    commits, server = heads.Commits(), Server()
    assert [await commits.has_news(server), await commits.has_news(server)] == [True, False]
    for snapshot, lease, is_news in [
        ("8:8:", 7, False),
        ("8:10:8", 9, False),  # An append is under way,
        ("10:10:", 9, True),  # and has ended.
        ("12:12:", 11, True),
        (f"{2**32 + 5}:{2**32 + 5}:", 4, True),
        (f"{2**32 + 6}:{2**32 + 6}:", 5, False),
    ]:
        server.snapshot, server.leases = snapshot, [(lease, 0)]
        assert await commits.has_news(server) == is_news, snapshot
    server.started = 2
    assert await commits.has_news(server)


async def test_a_lease_row_names_the_transaction_that_renewed_it(database):
    async with connected(database.projector) as projector, connected(database.service) as service:
        renew = "INSERT INTO projections.leases VALUES ('x', gen_random_uuid(), now())"
        id = await projector.fetchval(f"{renew} RETURNING pg_current_xact_id()")
        assert id % 2**32 in await heads._lease_writers(service)


async def test_the_polls_get_the_same_list_until_a_ledger_changes(node):
    ledger = await node.api.new_ledger()
    tested = []
    for _ in range(3):
        node.service.ledgers(tested.append)
    assert len(tested) == 2
    await ledger.apply(created("ann", "doc"))
    node.service.ledgers(tested.append)
    assert len(tested) == 4


async def test_a_long_catching_up_holds_up_no_other_ledger(shared_node):
    class Behind(SimpleNamespace):
        __hash__ = object.__hash__

    slow, quick = (
        Behind(name=name, tip=SimpleNamespace(checkpoint=None), halted=None, is_sound=False) for name in "ab"
    )
    refreshed = []

    def refresh(ledger):
        refreshed.append(ledger.name)
        done = asyncio.get_running_loop().create_future()
        if ledger is quick:
            done.set_result(None)
        return done

    service = shared_node.service
    loader = Loader(service.db, service.roll_call, service.system, lambda *_: [slow, quick], refresh)
    await loader.follow()
    await loader.follow()
    assert refreshed == ["a", "b", "b"]
