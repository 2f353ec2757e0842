"""Checks: single and fresh, in batches, and while the node is busy with something large."""

import asyncio
import json
import time
from statistics import median
from urllib.parse import urlencode

from bench import engines
from bench.figures import interleaved_medians, ms, p99, rate_row, row, seconds_of
from bench.load import empty_server, wrk
from bench.stage import serving
from bench.workload import histories, organisation

BATCH_CHECKS = 1000
CASBIN_CHECKS = 10
REBUILT_TEAMS = 100


async def measure(stage):
    data = organisation()
    questions = [{"principal": user, "action": right, "resource": id} for user, right, id in data.checks]
    async with serving(stage) as node:
        await node.create("checks")
        await node.fill("checks", data.events())
        await _single(stage, node, questions)
        await _batched(stage, node, data, questions)
        await _while_busy(node, questions)


async def _single(stage, node, questions):
    requests = [f"GET /v1/ledgers/checks/check?{urlencode(question)}" for question in questions]
    async with empty_server() as empty:
        found = await interleaved_medians(
            stage.rounds,
            ours=lambda: wrk(stage, node.url, node.token, requests, 64),
            empty=lambda: wrk(stage, empty, node.token, requests, 64),
        )
    rate_row("Fresh checks, 64 connections", found["ours"][0], "empty handler", found["empty"][0], 0.6)


async def _batched(stage, node, data, questions):
    starts = range(0, len(questions), BATCH_CHECKS)
    bodies = [json.dumps({"checks": questions[start : start + BATCH_CHECKS]}).encode() for start in starts]
    answers = []

    async def ours():
        began = time.perf_counter()
        replies = [await node.call("POST", "/checks/checks", body) for body in bodies]
        spent = time.perf_counter() - began
        answers[:] = [result["allowed"] for reply in replies for result in json.loads(reply)["results"]]
        return len(answers) / spent

    async def peer(decide, count):
        began = time.perf_counter()
        batches = [
            data.checks[start : min(start + BATCH_CHECKS, count)] for start in range(0, count, BATCH_CHECKS)
        ]
        theirs = [allowed for batch in batches for allowed in decide(batch)]
        spent = time.perf_counter() - began
        assert theirs == answers[:count]
        return count / spent

    cedar = engines.cedar(data)
    casbin = engines.pycasbin(data)
    found = await interleaved_medians(
        stage.rounds,
        ours=ours,
        cedar=lambda: peer(cedar, len(questions)),
        casbin=lambda: peer(casbin, CASBIN_CHECKS),
    )
    work = f"Batched checks ({sum(answers) / len(answers):.0%} allowed)"
    rate_row(work, found["ours"], "cedarpy", found["cedar"], 3)
    rate_row("The same", found["ours"], "pycasbin", found["casbin"])


async def _while_busy(node, questions):
    async def checks_during(what, work):
        busy = asyncio.create_task(work)
        times = []
        while not busy.done() or len(times) < 2:
            times.append(
                await seconds_of(node.call("GET", "/checks/check", **questions[len(times) % len(questions)]))
            )
            await asyncio.sleep(0.002)
        await busy
        row(
            f"A check {what}: median, p99, slowest",
            ", ".join(map(ms, (median(times), p99(times), max(times)))),
        )

    async def rebuild():
        await node.call("POST", "/rebuilt/projections/rebuild")
        await node.settle("rebuilt")

    await node.create("rebuilt")
    await node.fill("rebuilt", histories(0, REBUILT_TEAMS))
    await checks_during("on an idle node", asyncio.sleep(3))
    await checks_during("during a rebuild", rebuild())
