"""Appends, replay, rebuild and the projections' lag."""

import asyncio
import json
import time
from bisect import bisect_right
from contextlib import closing
from dataclasses import replace
from itertools import count

from bench import stores
from bench.bare import bare_server
from bench.figures import interleaved_medians, ms, p99, rate_row, row, seconds_of
from bench.load import empty_server, wrk
from bench.stage import BATCH_EVENTS, serving
from bench.workload import histories, team_history
from ledger.model.entries import decode_entry
from ledger.proofs.note import Verifier
from ledger.service.datadir import Heads
from ledger.service.live_ledger import LiveLedger
from ledger.store import log

TEAMS = 10  # That single events go to.
BATCHES = 100  # In one run.
SAMPLE_SECONDS = 0.005

_PROJECTED = "SELECT min(size) FROM projections.builds WHERE ledger = $1 AND stage = 'live'"
_RETIRED = "SELECT count(*) FROM projections.builds WHERE stage = 'retired'"


async def measure(stage):
    await stores.install_message_db(stage)
    peer = stores.EventSourcing(stage)
    with closing(peer.app):
        async with serving(stage) as node, bare_server(stage) as bare:
            await _single_events(stage, node, peer, bare)
            await _batches(stage, node, peer, bare)


async def _single_events(stage, node, peer, bare):
    await node.create("single")
    await node.fill("single", histories(0, TEAMS))
    # Each team's grants, then the revokes of them all, so that every round changes the state again.
    grants = [event for event in histories(0, TEAMS) if event["type"] == "permission.granted"]
    revokes = [{**grant, "type": "permission.revoked", "allow": None} for grant in grants]
    bodies = [
        {key: value for key, value in event.items() if value} | {"id": "@"} for event in grants + revokes
    ]
    requests = [f"POST /v1/ledgers/single/events {json.dumps(body)}" for body in bodies]

    async def ours(connections, pause_ms=0):
        figures = await wrk(stage, node.url, node.token, requests, connections, pause_ms)
        await node.settle("single")
        return figures

    async with empty_server() as empty:
        found = await interleaved_medians(
            stage.rounds,
            many=lambda: ours(64),
            empty=lambda: wrk(stage, empty, node.token, requests, 64),
            bare_many=lambda: wrk(stage, bare, node.token, requests, 64),
            message_db=lambda: stores.message_db(stage, 64),
            one=lambda: ours(1),
            eventsourcing=lambda: peer.append(1),
            bare_one=lambda: wrk(stage, bare, node.token, requests, 1),
        )
    rate, slow = found["many"]
    rate_row("Single events, 64 connections", rate, "empty handler", found["empty"][0])
    rate_row("The same", rate, "Message DB", found["message_db"], 3)
    rate_row("The same", rate, "bare server", found["bare_many"][0])
    row("The same, p99", ms(slow), target="< 50 ms", met=slow < 0.05)
    rate_row("Single events, one connection", found["one"][0], "eventsourcing", found["eventsourcing"][0], 1)
    rate_row("The same", found["one"][0], "bare server", found["bare_one"][0])

    # Each connection rests between requests. The rest is corrected until the rate is about half the top.
    pause_ms = 64_000 / rate * 1.5
    for _ in range(2):
        pause_ms += 64_000 / (rate / 2) - 64_000 / (await ours(64, pause_ms))[0]
    reached, lag = (await interleaved_medians(stage.rounds, lag=lambda: _lag(stage, ours(64, pause_ms))))[
        "lag"
    ]
    row(f"Projection lag at {reached:,.0f} events/s, p99", ms(lag), target="< 100 ms", met=lag < 0.1)


async def _lag(stage, load):
    """From each entry's `recorded_at` to the first sample in which both projections have it."""
    sizes = [await stage.admin.fetchval(_PROJECTED, "single")]
    times = [time.time()]
    loading = asyncio.create_task(load)
    while not loading.done():
        await asyncio.sleep(SAMPLE_SECONDS)
        sizes.append(await stage.admin.fetchval(_PROJECTED, "single"))
        times.append(time.time())
    entries = map(decode_entry, await log.read_entries(stage.admin, "single", sizes[0], sizes[-1]))
    lags = [times[bisect_right(sizes, entry.position)] - entry.recorded_at.timestamp() for entry in entries]
    return loading.result()[0], p99(lags)


async def _batches(stage, node, peer, bare):
    await node.create("batches")
    teams = count()

    async def append(target, connections=1):
        bodies = iter([json.dumps(team_history(next(teams))).encode() for _ in range(BATCHES)])

        async def send():
            for body in bodies:
                await target.submit("batches", body)

        spent = await seconds_of(asyncio.gather(*(send() for _ in range(connections))))
        await node.settle("batches")
        return BATCHES * BATCH_EVENTS / spent

    found = await interleaved_medians(
        stage.rounds,
        ours=lambda: append(node),
        eventsourcing=lambda: peer.append(BATCH_EVENTS),
        copy=lambda: stores.copy(stage),
        bare=lambda: append(replace(node, url=bare)),
        four=lambda: append(node, 4),
    )
    rate_row("Batches of 1,000", found["ours"], "eventsourcing", found["eventsourcing"][0], 2)
    rate_row("The same", found["ours"], "eventsourcing, `save` alone", found["eventsourcing"][1])
    rate_row("The same", found["ours"], "COPY", found["copy"])
    rate_row("The same", found["ours"], "bare server", found["bare"])
    rate_row("The same, four connections", found["four"], "COPY", found["copy"])

    info = await node.get("/batches")

    async def replay():
        ledger = LiveLedger("batches", Verifier.parse(info["vkey"]), Heads(stage.directory / "replay"))
        _, head = (await log.read_heads(stage.admin, ["batches"]))["batches"]
        spent = await seconds_of(ledger.catch_up(stage.admin, head, ledger.tip))
        await ledger.saver.close()
        assert ledger.size == info["size"]
        return ledger.size / spent

    async def rebuild(**only):
        spent = await seconds_of(node.call("POST", "/batches/projections/rebuild", **only))
        spent += await seconds_of(node.settle("batches"))
        while await stage.admin.fetchval(_RETIRED):  # Clearing the old rows away would slow the next peer.
            await asyncio.sleep(0.1)
        await stage.admin.execute("VACUUM")
        return info["size"] / spent

    found = await interleaved_medians(
        stage.rounds,
        replay=replay,
        read=peer.read_and_decode,
        rebuild=rebuild,
        copy=lambda: stores.copy(stage),
        acl=lambda: rebuild(projection="acl"),
    )
    rate_row("Verified replay", found["replay"], "eventsourcing, read and decode", found["read"], 2)
    rate_row("Rebuild of both projections", found["rebuild"], "COPY", found["copy"], 0.2)
    rate_row("Rebuild of `acl` alone", found["acl"], "COPY", found["copy"])
