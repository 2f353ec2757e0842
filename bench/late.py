"""What late events cost a `record` ledger of a million events."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from itertools import islice
from statistics import median

from bench.figures import ms, row, seconds_of
from bench.stage import serving
from bench.workload import TEAM_EVENTS, histories, team_resource, team_user

LIVE_EVENTS = 50_000  # Logged before the backfill arrives. They are more than a window holds.
START = datetime(2020, 1, 1, tzinfo=UTC)


def moment(second):
    return (START + timedelta(seconds=second)).isoformat()


def timed(first, stop):
    """The events of a history in which one happens each second."""
    events = histories(first // TEAM_EVENTS, stop // TEAM_EVENTS)
    return (event | {"occurred_at": moment(second)} for second, event in enumerate(events, first))


async def measure(stage, events=1_000_000):
    async with serving(stage) as node:
        await node.create("ordered", mode="record")
        ordered = await seconds_of(node.fill("ordered", timed(0, events)))
        row(f"Loading {events:,} events in order, `record` mode, projections included", f"{ordered:,.0f} s")

        delays = [await _overtaken_grant(node, events, number) for number in range(5)]
        work = "The present is right after an event that is 1,000 entries late: median, slowest"
        row(work, f"{ms(median(delays))}, {ms(max(delays))}", target="≤ 2 s", met=max(delays) <= 2)
        first = await seconds_of(_check(node, "ordered", 0, at=moment(events + 500)))
        again = await seconds_of(_check(node, "ordered", 0, at=moment(events + 501)))
        row("A check at a time in that stretch: the first, the next", f"{ms(first)}, {ms(again)}")

    async with serving(stage) as node:
        await node.create("backfilled", mode="record")
        await node.fill("backfilled", timed(events, events + LIVE_EVENTS))
        began = time.perf_counter()
        await node.fill("backfilled", timed(0, events))
        await _corrected(node, "backfilled")
        backfill = time.perf_counter() - began
        row(
            f"A backfill of {events:,} events behind {LIVE_EVENTS:,} live ones, until the present is right",
            f"{backfill:,.0f} s",
            f"in order: {ordered:,.0f} s",
            f"{backfill / ordered:.2f}",
            "≤ 3",
            backfill <= 3 * ordered,
        )
        first = await seconds_of(_check_once_folded(node, moment(events - 1)))
        again = await seconds_of(_check(node, "backfilled", 0, at=moment(events // 2)))
        row(
            "A check at a time in the backfill: the first, at its end; the next",
            f"{first:,.0f} s, {ms(again)}",
        )


async def _overtaken_grant(node, events, number):
    """Seconds from sending a grant whose revoke is in the log, until a check denies and is not pending."""
    second = events + number * TEAM_EVENTS
    late = {"actor": "system", "resource": team_resource(0, 0), "principal": f"user:late{number}"}
    revoke = late | {"type": "permission.revoked", "occurred_at": moment(second + TEAM_EVENTS - 1)}
    await node.submit("ordered", [*islice(timed(second, second + TEAM_EVENTS), TEAM_EVENTS - 1), revoke])
    grant = late | {"type": "permission.granted", "allow": ["read"], "occurred_at": moment(second - 0.5)}
    began = time.perf_counter()
    await node.submit("ordered", [grant])
    await _corrected(node, "ordered")
    assert not (await _check(node, "ordered", 0, principal=late["principal"]))["allowed"]
    return time.perf_counter() - began


async def _corrected(node, ledger):
    while (await node.get(f"/{ledger}"))["pending"]:
        await asyncio.sleep(0.01)


async def _check(node, ledger, team, **query):
    asked = {"principal": team_user(team, 1), "action": "read", "resource": team_resource(team, 0)}
    return await node.get(f"/{ledger}/check", **asked | query)


async def _check_once_folded(node, at):
    while True:
        try:
            return await _check(node, "backfilled", 0, at=at)
        except AssertionError as error:
            if error.args[0][1] != 503:
                raise
