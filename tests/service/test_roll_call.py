"""Several nodes, and a database that loses commits or has not yet replicated them."""

import asyncio
import shutil
import time

import pytest

from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.note import Signer
from ledger.service.integrity import roll_call
from ledger.store import roll_call as roll_table
from ledger.store.database import Database
from ledger.store.migrate import migrate
from ledger.store.roles import Urls
from tests.support.api import created, granted, revoked, updated
from tests.support.nodes import running_node
from tests.support.postgres import connected, execute, tamper
from tests.support.processes import eventually

QUESTION = {"principal": "user:bob", "action": "read", "resource": "doc"}
CANCEL_THE_WAIT = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture
async def first(node_without_projector):
    ledger = await node_without_projector.api.new_ledger("acme")
    await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    return node_without_projector


def another_node(first, directory):
    """It has the key, and knows no head."""
    shutil.copytree(first.service.data_dir.path, directory, ignore=shutil.ignore_patterns("heads"))
    return running_node(first.database, directory, projector=False)


async def answer_as(node, first, *heads):
    async with connected(first.database.service) as connection:
        await roll_table.answer(connection, node, heads, staying=False)


async def has_been_heard(first, node):
    return await execute(first.database.admin, "SELECT FROM nodes.roll WHERE node = $1", node) == "SELECT 0"


async def test_a_node_that_never_saw_the_lost_commits_halts_on_the_word_of_one_that_did(first, tmp_path):
    await first.api.ledger("acme").apply(revoked("ann", "doc", "bob"))
    await tamper(
        first.database.admin,
        "WITH gone AS (DELETE FROM log.entries WHERE ledger = 'acme' AND position = 3) "
        "DELETE FROM log.checkpoints WHERE ledger = 'acme' AND size = 4",
    )

    async def has_told():
        told = "SELECT FROM nodes.roll WHERE $1 = ANY (heads)"
        return (
            await execute(first.database.admin, told, first.service.live_ledger("acme").tip.checkpoint)
            == "SELECT 1"
        )

    await eventually(has_told)
    async with another_node(first, tmp_path / "second") as second:
        ledger = second.api.ledger("acme")
        assert (await ledger.call("GET", "check", **QUESTION)).status == 503
        assert (await ledger.call("POST", "events", updated("ann", "doc"))).status == 503
        assert "holds 3 entries, but this node has seen 4" in (await ledger.call("GET", "/readyz")).detail


@pytest.mark.parametrize("size", [1, 3, 9])
async def test_a_signed_head_of_another_history_stops_reads_and_appends(first, size):
    await answer_as("other", first, sign_checkpoint(first.service.signer_of("acme"), size, bytes(32)))
    await eventually(lambda: first.service.live_ledger("acme").halted)
    assert (await first.api.ledger("acme").call("GET", "check", **QUESTION)).status == 503
    assert not await has_been_heard(first, "other")


async def test_forged_heads_and_true_old_ones_stop_nothing_and_are_forgotten(first):
    acme, ledger = first.service.live_ledger("acme"), first.api.ledger("acme")
    old, forged = acme.tip.checkpoint, sign_checkpoint(Signer.generate(acme.verifier.name), 99, bytes(32))
    await ledger.apply(*[updated("ann", "doc")] * 300)
    await answer_as("other", first, old, forged, b"", b"\xff/..\n", None)
    await eventually(lambda: has_been_heard(first, "other"))
    assert await ledger.apply(updated("ann", "doc")) == 303


async def test_a_new_server_is_not_trusted_until_every_node_has_answered_or_time_is_up(
    first, tmp_path, monkeypatch, caplog
):
    await execute(
        first.database.admin, "INSERT INTO nodes.roll VALUES ('gone', 'epoch', gen_random_uuid(), '{}')"
    )
    monkeypatch.setattr(roll_call, "WAIT_SECONDS", 0.3)
    async with another_node(first, tmp_path / "second") as second:
        assert "waiting up to 0.3 s for 'gone'" in caplog.text
        assert "going on without 'gone'" in caplog.text
        assert await second.api.ledger("acme").apply(updated("ann", "doc")) == 3


async def test_a_commit_that_the_standby_lacks_is_not_acknowledged_by_any_way(clusters, tmp_path):
    primary = await clusters.primary(synchronous_standby_names="*", fsync="off")
    standby, url = await clusters.standby(primary), primary.url
    await migrate(url)
    async with running_node(Urls(url, url, url), tmp_path, projector=False) as node:
        ledger, event = await node.api.new_ledger(), created("ann", "doc", id="once")
        await standby.stop()
        for _ in ("the commit itself, and the look at how it ended", "a replay of its id"):
            sent = asyncio.create_task(ledger.call("POST", "events", event))
            while not sent.done():
                await execute(url, CANCEL_THE_WAIT)
            assert sent.result().status == 503
        await standby.start()
        assert await ledger.apply(event) == 1
        assert await ledger.size() == 2


async def test_a_node_that_stays_with_a_deposed_primary_does_not_allow_after_a_revoke(
    clusters, tmp_path, monkeypatch
):
    primary = await clusters.primary(synchronous_standby_names="*", fsync="off")
    standby = await clusters.standby(primary, synchronous_standby_names="")
    await migrate(primary.url)
    monkeypatch.setattr(roll_call, "RENEW_SECONDS", 0)
    async with running_node(Urls(*[primary.url] * 3), tmp_path / "left", projector=False) as left:
        ledger = await left.api.new_ledger("acme")
        await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
        for name in ("WAIT_SECONDS", "LEASE_SECONDS"):
            monkeypatch.setattr(roll_call, name, getattr(roll_call, name) / 30)
        await eventually(lambda: left.service.roll_call._lease_end < time.monotonic() + 1)
        await standby.promote()
        shutil.copytree(tmp_path / "left", tmp_path / "moved")
        async with running_node(Urls(*[standby.url] * 3), tmp_path / "moved", projector=False) as moved:
            await moved.api.ledger("acme").apply(revoked("ann", "doc", "bob"))
            reply = await ledger.call("GET", "check", **QUESTION)
        assert (reply.status, "still the primary" in reply.detail) == (503, True)


async def test_each_worker_is_waited_for_except_by_the_first_of_its_node_as_that_starts(database):
    roll = roll_call.RollCall(list, list, print)
    for node in ("own", "other"):
        insert = "INSERT INTO nodes.roll VALUES ($1, 'epoch', gen_random_uuid(), '{}')"
        await execute(database.admin, insert, roll_table.name_of(node, 1))
    async with await Database.open(database.service) as db:
        joining = asyncio.create_task(roll.join(db, "own"))
        assert await eventually(lambda: roll.awaited) == ["other, worker 1"]
        async with db.connection() as connection:
            await roll_table.answer(connection, "other, worker 1", [], staying=True)
        await joining
