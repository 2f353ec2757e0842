"""Packed facts take fewer rows, and read just as plain ones do."""

import pytest

from projections.builtin import packing
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.read.delta import deltas_of_entries
from projections.read.past import Past
from projections.read.search import Filters, find
from tests.projections.test_past import everything, ids_in, stored_in_pieces
from tests.support.api import created, deleted, event, granted, revoked, updated
from tests.support.histories import generate
from tests.support.memory import MemoryLedger

FILES = [f"lab/{number}" for number in range(5)]
PACKED = """
    SELECT (SELECT count(acl) FROM projections.acl_nodes), (SELECT count(*) FROM projections.acl_shared),
        count(same_as), count(resource)
    FROM projections.history_entries
"""


def folder_of_files():
    ledger = MemoryLedger("irods", "record")
    ledger.submit(created("system", "lab", owner="ann"))
    ledger.submit(granted("system", "lab", "bob", "read"))
    ledger.submit(event("inheritance.changed", "system", resource="lab", inherit=True))
    for id in FILES:
        ledger.submit(created("system", id, "file", parent="lab"))
    return ledger


async def assert_as_in_memory(logs, db, superuser, ledger):
    await logs.projected("test")
    ids = ids_in(ledger)
    for position in range(ledger.position + 1):
        stored = await Past(ServedTables(db)).ask("test", position, False, lambda view: everything(view, ids))
        assert stored == everything(ledger.at(position), ids), position
    shown = await superuser.fetch("SELECT resource, principal, allow, changed FROM projections.acl")
    assert sorted(map(tuple, shown)) == sorted(
        (id, principal, list(row.allow), row.changed)
        for id in ids
        for principal, row in ledger.state.rows(id).items()
    )
    assert await logs.unsound("test") == []


async def test_files_share_an_acl_until_each_changes_and_the_last_takes_it_along(
    projected_logs, db, superuser
):
    logs, ledger = projected_logs, folder_of_files()
    await logs.create("test", ledger.encoded)
    await assert_as_in_memory(logs, db, superuser, ledger)
    copies = "SELECT count(*) FROM projections.{} WHERE copied_from = 'lab'".format
    assert [await superuser.fetchval(copies(table)) for table in ("acl_shared", "acl_rows")] == [2, 0]
    assert (
        await superuser.fetchval("SELECT count(*) FROM projections.acl_versions WHERE id = ANY ($1)", FILES)
        == 0
    )
    assert (
        await superuser.fetchval("SELECT count(same_as) FROM projections.history_entries") == len(FILES) - 1
    )

    for change, still_packed in (
        (updated("system", FILES[0]), 5),
        (granted("system", FILES[0], "cy", "read"), 5),
        (revoked("system", FILES[0], "bob"), 4),
        (event("resource.renamed", "system", resource=FILES[1], name="other"), 3),
        (deleted("system", FILES[2]), 2),
        (deleted("system", "user:bob"), 0),
    ):
        ledger.submit(change)
        await logs.append("test", ledger.encoded[-1:])
        await logs.projected("test")
        assert await superuser.fetchval("SELECT count(acl) FROM projections.acl_nodes") == still_packed, (
            change
        )
    await assert_as_in_memory(logs, db, superuser, ledger)
    assert await superuser.fetchval(copies("acl_shared")) == 0


async def test_a_long_acl_is_not_shared(projected_logs, db, superuser, monkeypatch):
    monkeypatch.setattr(packing, "MAX_SHARED_ROWS", 1)
    ledger = folder_of_files()
    await projected_logs.create("test", ledger.encoded)
    await assert_as_in_memory(projected_logs, db, superuser, ledger)
    assert await superuser.fetchval("SELECT count(*) FROM projections.acl_shared") == 0


@pytest.mark.parametrize("rules", ["irods", "standard"])
async def test_nothing_is_packed_while_an_old_node_may_run_and_a_rebuild_then_answers_the_same(
    projected_logs, db, superuser, rules
):
    logs, tables = projected_logs, ServedTables(db)
    ledger = generate(rules, "record", seed=3, length=120).ledger
    span = range(ledger.position + 1)

    async def answers():
        deltas = await deltas_of_entries(tables, "test", 0, ledger.position)
        filters = [Filters(resource=id) for id in ids_in(ledger)]
        filters += [Filters(subtree=id, outcome="applied") for id in ids_in(ledger)]
        return (
            {position: (each.before, each.after, sorted(each.links)) for position, each in deltas.items()},
            [await find(tables, "test", each, span, 1000) for each in filters],
            [list((await find(tables, "test", each, span[::-1], 2))[0]) for each in filters],
        )

    await superuser.execute("DELETE FROM nodes.formats")
    await stored_in_pieces(logs, ledger, rules)
    plain = await answers()
    assert not any(await superuser.fetchrow(PACKED))

    await superuser.execute("INSERT INTO nodes.formats VALUES (2)")
    await builds.request_rebuild(db, "test", None)
    for name in ("acl", "history"):
        await logs.status_when("test", name, lambda status: status.rebuild is None)
    assert await answers() == plain
    assert (await superuser.fetchrow(PACKED))[0] > 0
    assert await logs.unsound("test") == []
