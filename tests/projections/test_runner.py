import asyncio
import re
from pathlib import Path

import msgspec
import pytest

from ledger.model.entries import decode_entry, encode_entry
from ledger.model.errors import Unavailable
from ledger.store import saved_state
from ledger.store.database import Database
from projections.builtin.acl import AclProjection
from projections.builtin.history import HistoryProjection
from projections.engine import builds, feed, follower, runner
from projections.engine.builds import ServedTables
from projections.read.past import Past
from projections.read.search import Filters, find
from tests.support.api import created, granted
from tests.support.histories import generate
from tests.support.memory import MemoryLedger
from tests.support.postgres import execute, tamper
from tests.support.processes import eventually
from tests.support.projecting import projecting
from tests.support.states import saved_sizes


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(runner, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(feed, "RETRY_SECONDS", 0.02)
    monkeypatch.setattr(feed, "BATCH_CHANGES", 150)
    monkeypatch.setattr("projections.engine.projection.STATEMENT_ROWS", 40)
    monkeypatch.setattr(follower, "SWITCH_WITHIN_ENTRIES", 20)


@pytest.fixture(scope="module")
def encoded():
    return generate("standard", "record", seed=1, length=400).ledger.encoded


async def assert_exact(logs, ledger="test"):
    await logs.projected(ledger)
    assert await logs.unsound(ledger) == []


async def write_slowly(logs, encoded, step=10):
    while (size := logs.size("test")) < len(encoded):
        await logs.append("test", encoded[size : size + step])
        await asyncio.sleep(0.005)


def stopped(status):
    return status.live.error is not None


async def test_a_commit_held_open_while_others_write_makes_no_projection_skip_or_stall(
    projected_logs, encoded
):
    logs = projected_logs
    await logs.create("slow", encoded[:5])
    await logs.create("test", encoded[:1])

    async with logs.appending("slow", encoded[5:50]):
        held = asyncio.create_task(asyncio.sleep(2))
        await write_slowly(logs, encoded)
        await assert_exact(logs)
        await held
        assert (await logs.status("slow", "acl")).live.size == 5
    await logs.append("slow", encoded[50:])
    await assert_exact(logs, "slow")


async def test_projectors_that_all_work_at_once_write_each_entry_once(
    logs, projector_db, encoded, monkeypatch
):
    monkeypatch.setattr(runner, "LEASE_SECONDS", 0.0)
    await logs.create("test", encoded[:1])
    async with projecting(projector_db), projecting(projector_db), projecting(projector_db):
        await write_slowly(logs, encoded)
        await assert_exact(logs)


async def test_another_projector_takes_over_from_one_that_died(
    logs, projector_db, database, encoded, monkeypatch
):
    monkeypatch.setattr(runner, "LEASE_SECONDS", 0.3)
    await logs.create("test", encoded[:200])
    async with await Database.open(database.projector) as doomed, projecting(doomed):
        await logs.projected("test")
        async with projecting(projector_db):
            await doomed.close()  # So it cannot give up its lease.
            await logs.append("test", encoded[200:])
            await assert_exact(logs)


async def test_the_projector_outlasts_lost_connections(projected_logs, superuser, database, encoded):
    await projected_logs.create("test", encoded[:1])
    writing = asyncio.create_task(write_slowly(projected_logs, encoded))
    while not writing.done():
        await superuser.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
            "WHERE usename = $1 AND datname = current_database()",
            database.roles.projector,
        )
        await asyncio.sleep(0.03)
    await writing
    await assert_exact(projected_logs)


async def test_an_entry_that_cannot_be_applied_stops_its_own_ledger_there(projected_logs, db, encoded):
    logs, ledger = projected_logs, MemoryLedger()
    ledger.submit(created("ann", "doc"))
    grant = ledger.submit(granted("ann", "doc", "bob", "read"))
    ledger.submit(created("ann", "later"))
    lost = msgspec.structs.replace(grant.event, resource="lost")
    ledger.encoded[2] = encode_entry(msgspec.structs.replace(grant, event=lost))
    await logs.create("broken", ledger.encoded)
    await logs.create("test", encoded)

    for name in ("acl", "history"):
        live = (await logs.status_when("broken", name, stopped)).live
        assert (live.size, live.lag, live.stopped_at) == (2, 2, 2)
    with pytest.raises(Unavailable, match=r"acl projection stopped at position 2: .*'lost' does not exist"):
        await Past(ServedTables(db)).ask("broken", 3, False, lambda view: view.node("later"))
    assert (
        await Past(ServedTables(db)).ask("broken", 1, False, lambda view: view.node("doc").owner)
        == "user:ann"
    )
    await assert_exact(logs)


async def test_an_edited_entry_is_never_projected(logs, projector_db, database, encoded):
    await logs.create("test", encoded[:20])
    edit = "UPDATE log.entries SET entry = $1 WHERE ledger = 'test' AND position = 7"
    await tamper(database.admin, edit, encoded[7].replace(b'"test"', b'"fake"'))
    async with projecting(projector_db):
        live = (await logs.status_when("test", "acl", stopped)).live
    assert (live.size, live.stopped_at) == (0, 7)

    await tamper(database.admin, edit, encoded[7])
    async with projecting(projector_db):
        await logs.status_when("test", "acl", lambda status: not stopped(status))
        await logs.status_when("test", "history", lambda status: not stopped(status))
        await assert_exact(logs)


async def test_a_projection_that_fails_names_the_position_and_stops_alone(logs, projector_db, encoded):
    class Faulty(HistoryProjection):
        def apply(self, entry, changes, view):
            if entry.position == 123:
                raise KeyError("oops")
            super().apply(entry, changes, view)

    await logs.create("test", encoded)
    async with projecting(projector_db, [AclProjection, Faulty]):
        live = (await logs.status_when("test", "history", stopped)).live
        await logs.projected("test", [AclProjection])
    assert (live.stopped_at, live.error) == (123, "KeyError: 'oops'")
    assert (await logs.status("test", "history")).live.size <= 123


@pytest.mark.parametrize(("is_rebuilt", "folded_from"), [(False, 200), (True, 0)])
async def test_a_projector_starts_from_a_saved_state_that_is_not_ahead_of_its_builds(
    logs, projector_db, database, tmp_path, monkeypatch, is_rebuilt, folded_from
):
    monkeypatch.setattr(saved_state, "FIRST_SAVE_AT", 100)
    monkeypatch.setattr(saved_state, "SAVE_EVERY", 20)
    ledger, folded = generate("standard", "record", seed=1, length=250).ledger, []
    await logs.create("test", ledger.encoded[:200])
    async with projecting(projector_db, states=tmp_path):
        await logs.projected("test")
        await eventually(lambda: saved_sizes(tmp_path) == [200])
    if is_rebuilt:
        await execute(database.admin, "DELETE FROM projections.builds WHERE ledger = 'test'")
    await logs.append("test", ledger.encoded[200:])

    monkeypatch.setattr(feed, "decode_entry", lambda data: folded.append(data) or decode_entry(data))
    async with projecting(projector_db, states=tmp_path):
        await assert_exact(logs)
        await eventually(lambda: saved_sizes(tmp_path) == [len(ledger.encoded)])
    assert folded[2:] == ledger.encoded[folded_from:]  # The first two are the system ledger's.


async def test_a_deep_tree_is_indexed_in_several_batches(logs, projector_db, db, monkeypatch):
    monkeypatch.setattr(feed, "BATCH_CHANGES", 10**6)
    monkeypatch.setattr("projections.builtin.history.BATCH_POSITIONS", 1000)
    ledger, written = MemoryLedger(), []
    for level in range(200):
        ledger.submit(created("system", f"n{level}", parent=f"n{level - 1}" if level else None))

    class Watched(HistoryProjection):
        async def write(self, connection):
            written.append(len(self.entries))
            await super().write(connection)

    await logs.create("test", ledger.encoded)
    async with projecting(projector_db, [Watched]):
        found, _ = await find(ServedTables(db), "test", Filters(subtree="n49"), range(201), 1000)
    assert (list(found), max(written)) == (list(range(50, 201)), 65)


async def test_a_reader_waits_a_bounded_time(logs, db, encoded, monkeypatch):
    monkeypatch.setattr(builds, "WAIT_SECONDS", 0.05)
    await logs.create("test", encoded[:5])
    with pytest.raises(Unavailable, match="holds 0 entries, and has not reached position 4"):
        await Past(ServedTables(db)).ask("test", 4, False, lambda view: view.node("doc"))


async def test_no_reader_sees_a_rebuild_before_it_is_whole(projected_logs, db, superuser):
    logs, ledger = projected_logs, generate("standard", "record", seed=2, length=900).ledger
    await logs.create("test", ledger.encoded[:500])
    await logs.projected("test")
    old, expected = await logs.status("test", "acl"), set(ledger.at(499).resources())

    writing = asyncio.create_task(write_slowly(logs, ledger.encoded, step=5))
    await builds.request_rebuild(db, "test", None)
    while (status := await logs.status("test", "acl")).rebuild or not writing.done():
        assert (
            await Past(ServedTables(db)).ask("test", 499, False, lambda view: set(view.resources()))
            == expected
        )
        assert status.live.size >= 500
    await writing

    assert status.live.id != old.live.id
    await assert_exact(logs)

    async def cleared():
        return not await superuser.fetchval(
            "SELECT count(*) FROM projections.acl_rows WHERE build = $1", old.live.id
        )

    await eventually(cleared)


async def test_a_rebuild_that_is_killed_half_way_goes_on(logs, projector_db, db, encoded):
    stuck = asyncio.Event()

    class Stuck(AclProjection):
        async def write(self, connection):
            await super().write(connection)
            if any(position > 200 for _, position in self.versions):
                stuck.set()
                await asyncio.Future()

    await logs.create("test", encoded)
    async with projecting(projector_db):
        await logs.projected("test")
    await builds.request_rebuild(db, "test", "acl")
    async with projecting(projector_db, [Stuck, HistoryProjection]):
        await stuck.wait()
    half = await logs.status("test", "acl")
    assert 0 < half.rebuild.size < half.live.size == len(encoded)

    async with projecting(projector_db):
        await logs.status_when("test", "acl", lambda status: status.live.id == half.rebuild.id)
        await assert_exact(logs)


async def test_a_new_version_is_rebuilt_by_itself(logs, projector_db, encoded):
    class Newer(AclProjection):
        version = AclProjection.version + 1

    await logs.create("test", encoded)
    async with projecting(projector_db):
        await logs.projected("test")
    history = await logs.status("test", "history")
    async with projecting(projector_db, [Newer, HistoryProjection]):
        status = await logs.status_when("test", "acl", lambda status: status.live.version == Newer.version)
    assert (status.live.size, status.rebuild) == (len(encoded), None)
    assert await logs.status("test", "history") == history


@pytest.mark.parametrize(
    ("damage", "projection", "position"),
    [
        ("DELETE FROM projections.acl_rows WHERE principal = 'user:bob'", "acl", 2),
        ("UPDATE projections.acl_rows SET allow = '{manage}' WHERE since = 3", "acl", 3),
        ("UPDATE projections.acl_rows SET until = NULL, block = 0", "acl", 3),
        ("UPDATE projections.acl_rows SET block = 99 WHERE since = 3", "acl", 4),
        ("UPDATE projections.acl_nodes SET owner = 'user:eve' WHERE id = 'doc'", "acl", 1),
        ("DELETE FROM projections.history_terms WHERE term = 'principal user:bob'", "history", 2),
        ("UPDATE projections.history_terms SET first = 9 WHERE term = 'actor user:ann'", "history", 4),
        ("UPDATE projections.history_entries SET difference = NULL WHERE position = 3", "history", 3),
    ],
)
async def test_damage_is_found_at_its_position_and_mended_by_a_rebuild(
    logs, projector_db, db, superuser, damage, projection, position
):
    ledger = MemoryLedger()
    for each in (
        created("ann", "doc"),
        granted("ann", "doc", "bob", "read"),
        granted("ann", "doc", "bob", "write"),
    ):
        ledger.submit(each)
    await logs.create("test", ledger.encoded)
    async with projecting(projector_db):
        await logs.projected("test")
        await superuser.execute(damage)
        assert await logs.unsound("test") == [(projection, position)]

        await builds.request_rebuild(db, "test", projection)
        await logs.status_when("test", projection, lambda status: status.rebuild is None)
        await assert_exact(logs)


async def test_projections_that_are_thrown_away_come_back(projected_logs, superuser, encoded):
    await projected_logs.create("test", encoded[:100])
    await projected_logs.projected("test")
    await superuser.execute(
        f"TRUNCATE projections.builds, {', '.join(AclProjection.tables + HistoryProjection.tables)}"
    )
    await assert_exact(projected_logs)


async def test_the_manuals_own_projection_works(logs, superuser, database):
    page = (
        (Path(__file__).parents[2] / "docs/reference/projections.md").read_text().partition("## Your own")[2]
    )
    blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)))
    await superuser.execute(blocks["sql"].replace("my_projector", database.roles.projector))
    example = {"__name__": "example"}
    exec(blocks["python"], example)
    ledger = MemoryLedger()
    for each in (
        created("ann", "doc"),
        granted("ann", "doc", "everyone", "read"),
        granted("ann", "doc", "bob", "read"),
    ):
        ledger.submit(each)
    await logs.create("test", ledger.encoded)

    running = asyncio.create_task(
        example["project"](database.projector, logs.signer("system").verifier.vkey, [example["Openings"]])
    )
    try:
        await logs.projected("test", [example["Openings"]])
    finally:
        running.cancel()
        await asyncio.wait([running])
    rows = await superuser.fetch("SELECT position, actor, resource FROM public.openings")
    assert [tuple(row) for row in rows] == [(2, "user:ann", "doc")]
