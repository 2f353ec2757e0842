"""A false projection, from its finding to its repair, on nodes with real verifier processes."""

import asyncio
import json
import os
import signal
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from ledger.service.integrity import comparer
from ledger.service.lifecycle import in_background, running_service
from ledger.store.database import Database
from ledger.store.saved_state import read_saved
from projections.engine import builds, runner
from tests.support.api import created, granted, revoked, updated
from tests.support.console import app_with_console
from tests.support.feeds import day, settled
from tests.support.metrics import scrape
from tests.support.nodes import running_node
from tests.support.postgres import connected, execute
from tests.support.processes import eventually

BOB = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(runner, "RENEW_SECONDS", 0.05)
    for name in ("PAUSE_SECONDS", "UNCHANGED_PAUSE_SECONDS"):
        monkeypatch.setattr(comparer, name, 0.02)
    for name in ("CHANGED_SHARE", "UNCHANGED_SHARE"):
        monkeypatch.setattr(comparer, name, 1)


@pytest.fixture(scope="module")
async def site(databases, tmp_path_factory):
    """Two nodes on one database. Neither compares unasked unless a test has it do so."""
    urls, directories = await databases.migrated(), [tmp_path_factory.mktemp("node") for _ in range(2)]
    async with AsyncExitStack() as stack:
        one = await stack.enter_async_context(running_node(urls, directories[0], app=app_with_console))
        for name in ("signing.key", "admin.token"):
            (directories[1] / name).write_bytes((directories[0] / name).read_bytes())
        other = await stack.enter_async_context(running_node(urls, directories[1], projector=False))
        yield SimpleNamespace(urls=urls, one=one, other=other)


@pytest.fixture
async def ledger(site):
    """One in which Bob could once read the document. Whatever a test does to it is repaired afterwards."""
    ledger = await site.one.api.new_ledger()
    await ledger.apply(
        created("ann", "doc"), granted("ann", "doc", "bob", "read"), revoked("ann", "doc", "bob")
    )
    assert len((await ledger.get("spans", **BOB))["spans"]) == 1
    await ledger.get("events")
    yield ledger
    async with in_background(site.one.service.comparer.run()):
        await eventually(lambda: not site.one.service.divergences.open())


def rows_of(ledger):
    ids = f"SELECT id FROM projections.builds WHERE ledger = '{ledger.name}'"
    return f"projections.acl_rows WHERE build IN ({ids})"


async def unwatched(site, sql):
    """Edit as the tables' owner can, so that only a comparison tells."""
    switch = "ALTER TABLE projections.acl_rows {} TRIGGER watch_delete;"
    await execute(site.urls.admin, f"{switch.format('DISABLE')} {sql}; {switch.format('ENABLE ALWAYS')}")


async def verified(ledger):
    reply = await ledger.call("GET", "/v1/verify", ledger=ledger.name)
    return json.loads(reply.body.splitlines()[-1])["result"]


async def logged(ledger):
    entries = await ledger.ledger("system").pages("events", "events")
    return [(each["type"], each.get("differs_at")) for each in entries if each.get("ledger") == ledger.name]


async def has_logged(ledger, count):
    async def check():
        return len(found := await logged(ledger)) >= count and found

    return await eventually(check)


async def rebuilt(ledger):
    async def is_done():
        return not any(each["rebuild"] for each in (await ledger.get("projections"))["projections"])

    await ledger.ok("POST", "projections/rebuild")
    await eventually(is_done)


async def test_an_edit_that_is_undone_is_refused_at_once_then_logged_and_repaired_unasked(site, ledger):
    async with connected(site.urls.projector) as login:
        await login.execute(f"CREATE TEMPORARY TABLE kept AS SELECT * FROM {rows_of(ledger)}")
        await login.execute(f"DELETE FROM {rows_of(ledger)}")
        refused = await ledger.call("GET", "spans", **BOB)
        await login.execute("INSERT INTO projections.acl_rows SELECT * FROM kept; DROP TABLE kept")
    assert (refused.status, "the acl projection has been edited" in refused.detail) == (503, True)

    async with in_background(site.one.service.comparer.run()):
        assert await has_logged(ledger, 2) == [("projection.diverged", None), ("projection.repaired", None)]
    assert len((await ledger.get("spans", **BOB))["spans"]) == 1
    result = await verified(ledger)
    assert result["faults"] == []
    assert any("the acl projection was found false at" in each for each in result["warnings"])


@pytest.mark.slow
async def test_an_idle_ledger_is_compared_again_and_says_how_far_and_when(site, ledger, visitor):
    auditor = await visitor(ledger)
    assert "History has not been compared yet" in (await auditor.ok()).text
    live = site.one.service.live_ledger(ledger.name)
    async with in_background(site.one.service.comparer.run()):
        await eventually(lambda: site.one.service.integrity(live).compared_size == 4)
        assert "History verified up to entry 3" in (await auditor.ok()).text
        await unwatched(site, f"DELETE FROM {rows_of(ledger)}")
        assert await has_logged(ledger, 2) == [("projection.diverged", 2), ("projection.repaired", None)]


async def test_a_finding_reaches_every_node_and_its_caches_and_shows_everywhere(site, ledger, visitor):
    elsewhere = site.other.api.ledger(ledger.name)
    await unwatched(site, f"DELETE FROM {rows_of(ledger)}")
    assert (await elsewhere.get("check", **BOB, at=2))["allowed"] is False  # False, and now cached.

    assert [(each["subject"], each["position"]) for each in (await verified(ledger))["faults"]] == [
        ("projections", 2)
    ]
    cause = "the acl projection differs from the log at position 2"
    for reply in (await elsewhere.call("GET", "check", **BOB, at=2), await elsewhere.call("GET", "/readyz")):
        assert (reply.status, cause in reply.detail) == (503, True)
    assert ledger.name not in (await elsewhere.using(None).call("GET", "/readyz")).detail
    assert (await scrape(elsewhere.using(None))).total("projection_diverged", projection="acl") == 1
    assert [each["divergence"] for each in (await elsewhere.get("projections"))["projections"]] == [
        cause,
        None,
    ]
    page = (await (await visitor(ledger)).ok()).text
    assert "The past is not served" in page
    assert "History is up to date" not in page
    assert await elsewhere.allows("ann", "read", "doc")

    await rebuilt(ledger)
    assert (await verified(ledger))["faults"] == []
    assert (await elsewhere.get("check", **BOB, at=2))["allowed"] is True
    assert (await elsewhere.call("GET", "/readyz")).status == 200


@pytest.mark.slow
async def test_a_forged_build_in_the_place_of_a_false_one_is_not_served(site, ledger, monkeypatch):
    await unwatched(site, f"DELETE FROM {rows_of(ledger)}")
    await verified(ledger)
    acl = f"WHERE ledger = '{ledger.name}' AND projection = 'acl'"
    await execute(  # Just as a projector would write it, but with no rows.
        site.urls.projector,
        f"DELETE FROM projections.builds {acl};"
        "INSERT INTO projections.builds (ledger, projection, version, stage) "
        f"VALUES ('{ledger.name}', 'acl', 1, 'live'); UPDATE projections.builds SET size = 4 {acl}",
    )
    with monkeypatch.context() as patch:
        patch.setattr(builds, "WAIT_SECONDS", 0)
        assert "is being compared" in (await ledger.call("GET", "spans", **BOB)).detail
    async with in_background(site.one.service.comparer.run()):
        assert (await has_logged(ledger, 3))[1:] == [
            ("projection.diverged", 0),
            ("projection.repaired", None),
        ]


async def test_a_finding_that_cannot_be_logged_yet_binds_the_node_and_is_logged_later(
    site, ledger, monkeypatch
):
    service = site.one.service
    with monkeypatch.context() as patch:
        patch.setattr(service.divergences, "_upgrade", SimpleNamespace(is_complete=False))
        await unwatched(site, f"DELETE FROM {rows_of(ledger)}")
        await verified(ledger)
        assert (await ledger.call("GET", "spans", **BOB)).status == 503
        assert await logged(ledger) == []
        # As another worker, or as the same node after a restart.
        async with (
            await Database.open(site.urls.service) as db,
            running_service(db, service.data_dir, name="b") as again,
        ):
            assert [each.differs_at for each in again.divergences.open(ledger.name)] == [2]
            await has_logged(ledger, 1)
    await eventually(lambda: not list(service.data_dir.divergences.iterdir()))
    assert await logged(ledger) == [("projection.diverged", 2)]


async def test_a_build_whose_version_was_changed_fails_and_is_repaired(site, ledger):
    await execute(
        site.urls.projector, f"UPDATE projections.builds SET version = 0 WHERE ledger = '{ledger.name}'"
    )
    assert [each["subject"] for each in (await verified(ledger))["faults"]] == ["projections"] * 2
    async with in_background(site.one.service.comparer.run()):
        await has_logged(ledger, 4)
    assert len((await ledger.get("spans", **BOB))["spans"]) == 1


async def test_no_later_page_rests_on_what_was_cached_from_a_false_projection(site, ledger):
    await ledger.apply(
        *(created("ann", id) for id in "abc"), *(granted("ann", id, "bob", "read") for id in "abc")
    )
    await ledger.apply(updated("ann", "doc"))
    await ledger.get("spans", **BOB)
    await unwatched(site, f"DELETE FROM {rows_of(ledger)} AND resource = 'c'")
    asked = {"principal": "user:bob", "action": "read", "at": 9, "limit": 1}
    assert await ledger.pages("what", "resources", **asked) == ["a", "b"]
    await verified(ledger)
    await rebuilt(ledger)
    await verified(ledger)
    assert await ledger.pages("what", "resources", **asked) == ["a", "b", "c"]


async def test_a_saved_state_keeps_the_findings(site, ledger):
    await execute(site.urls.projector, f"DELETE FROM {rows_of(ledger)}")
    await verified(ledger)
    system = site.one.service.system
    await system.saved.save(system.state, system.tip)
    loaded, _ = read_saved(system.state.top.below.path)
    assert loaded.divergences[f"{ledger.name}/acl"].is_open


@pytest.mark.slow
async def test_late_events_are_not_restated_over_a_false_projection_once_it_is_known(site):
    ledger = await site.one.api.new_ledger(mode="record")
    timed = [
        (0, created("ann", "doc")),
        (1, granted("ann", "doc", "bob", "manage")),
        *((2, updated("ann", "doc")),) * 3,
        (20, updated("ann", "doc")),
        (10, granted("bob", "doc", "cy", "read")),
    ]
    position = await ledger.apply(*(each | {"occurred_at": day(number)} for number, each in timed))
    await settled(ledger)
    await ledger.apply(revoked("ann", "doc", "bob"))
    await ledger.get("spans", **BOB)

    async def is_restated():
        return "restated" in await ledger.get(f"events/{position}", restate=True)

    await rebuilt(ledger)
    site.one.service.forget_past(ledger.name)
    await unwatched(site, f"DELETE FROM {rows_of(ledger)} AND principal = 'user:bob'")
    assert await is_restated()  # Bob seems to have had no right to grant it.
    await verified(ledger)
    await rebuilt(ledger)
    await verified(ledger)
    assert not await is_restated()


async def test_a_ledger_that_only_the_views_have_fails_the_system_ledger(site):
    invented = "INSERT INTO projections.builds VALUES (DEFAULT, 'ghost', 'acl', 1, 'live')"
    await execute(site.urls.projector, invented)
    (fault,) = (await verified(site.one.api.ledger("system")))["faults"]
    assert "there is no ledger 'ghost'" in fault["detail"]


@pytest.mark.slow
async def test_a_verifier_runs_at_low_priority_and_its_death_is_an_error_that_passes(site, ledger):
    await verified(ledger)
    pid = site.one.service.comparer._prompt._child.pid
    assert os.getpriority(os.PRIO_PROCESS, pid) == min(19, os.getpriority(os.PRIO_PROCESS, 0) + 10)

    async with connected(site.urls.admin) as blocker, blocker.transaction():
        await blocker.execute("LOCK projections.history_hours")
        asking = asyncio.create_task(ledger.call("GET", "/v1/verify", ledger=ledger.name))
        await eventually(
            lambda: blocker.fetchval(
                "SELECT count(*) FROM pg_locks WHERE NOT granted AND mode = 'AccessShareLock' "
                "AND relation = 'projections.history_hours'::regclass"
            )
        )
        os.kill(pid, signal.SIGKILL)
        assert "process failed" in json.loads((await asking).body.splitlines()[-1])["error"]
    assert (await verified(ledger))["faults"] == []
