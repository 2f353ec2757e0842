"""What changes as a ledger grows tenfold, and what it costs in memory, disk and start-up."""

import random
from itertools import chain, count
from statistics import median

from bench.figures import ms, row, seconds_of
from bench.stage import serving
from bench.workload import TEAM_EVENTS, TEAM_RESOURCES, TEAM_USERS, histories, team_resource, team_user

SAMPLES = 300
LIVING_RESOURCES = 200_000
NOISE = 0.02  # The share by which a process's size varies anyway.
HISTORY_ROUNDS = 6  # In each, every resource gets a grant and its revoke.

_BYTES = """
    SELECT sum(pg_total_relation_size(oid)) FROM pg_class
    WHERE relkind = 'r' AND relnamespace = $1::text::regnamespace
"""


async def measure(stage, large=5_000_000):
    sizes, found = (large // 10, large), []
    before = [await stage.admin.fetchval(_BYTES, schema) for schema in ("log", "projections")]
    async with serving(stage) as node:
        await node.create("growth")
        teams = 0
        for size in sizes:
            await node.fill("growth", histories(teams, teams := size // TEAM_EVENTS))
            await stage.admin.execute("CHECKPOINT")
            found.append(await _latencies(node, teams))
    for what, small in found[0].items():
        ratio = found[1][what] / small
        row(
            f"{what}, at {sizes[1]:,} events",
            ms(found[1][what]),
            f"at {sizes[0]:,}: {ms(small)}",
            f"{ratio:.2f}",
            "≤ 2",
            ratio <= 2,
        )

    for schema, empty in zip(("log", "projections"), before, strict=True):
        used = await stage.admin.fetchval(_BYTES, schema) - empty
        row(f"Disk for each event, indexes included: {schema}", f"{used / large:,.0f} bytes")
    async with serving(stage) as node:
        row(
            f"Start-up at {large:,} events, {teams * TEAM_RESOURCES:,} resources",
            f"{node.start_seconds:.1f} s",
        )


async def _latencies(node, teams):
    """The median time of one request at a time, each about a team drawn from the whole ledger."""
    rng, ids = random.Random(teams), count()

    def request(what):
        team = rng.randrange(teams)
        user, resource = (
            team_user(team, rng.randrange(1, TEAM_USERS)),
            team_resource(team, rng.randrange(TEAM_RESOURCES)),
        )
        asked, past = (
            {"principal": user, "action": "read"},
            team * TEAM_EVENTS + rng.randrange(200, TEAM_EVENTS),
        )
        match what:
            case "An append":
                event = {
                    "type": "permission.granted",
                    "actor": team_user(team, 0),
                    "id": f"late-{teams}-{next(ids)}",
                }
                return node.submit(
                    "growth", event | {"resource": resource, "principal": user, "allow": ["read"]}
                )
            case "A check":
                return node.call("GET", "/growth/check", resource=resource, **asked)
            case "A check in the past":
                return node.call("GET", "/growth/check", resource=resource, at=past, **asked)
            case "A page of history":
                return node.call(
                    "GET", "/growth/events", subtree=team_resource(team, 0), type="permission.granted"
                )
            case "A page of who":
                return node.call("GET", "/growth/who", resource=resource, action="read")
            case "A page of what":
                return node.call("GET", "/growth/what", **asked)

    kinds = (
        "A check",
        "A check in the past",
        "A page of history",
        "A page of who",
        "A page of what",
        "An append",
    )
    return {what: median([await seconds_of(request(what)) for _ in range(SAMPLES)]) for what in kinds}


async def memory(stage):
    """The growth of the real processes: by living resources that have changed, then by more history."""

    def change(type, number, **fields):
        return {
            "type": type,
            "actor": "user:ann",
            "resource": f"/projects/atlas/data/file-{number:07}",
            **fields,
        }

    def living(first, stop):
        for number in range(first, stop):
            yield change("resource.created", number, kind="file", parent="/projects")
            yield change("permission.granted", number, principal=f"user:u{number % 1000}", allow=["read"])

    def churn():
        for number in range(LIVING_RESOURCES):
            yield change("permission.granted", number, principal="user:visitor", allow=["read"])
            yield change("permission.revoked", number, principal="user:visitor")

    warm = 20_000  # So that buffers of a fixed size are there before the first reading.
    async with serving(stage) as node:
        await node.create("memory")
        await node.fill(
            "memory", [change("resource.created", 0, kind="folder", resource="/projects"), *living(0, warm)]
        )
        readings = [node.resident_bytes()]
        filling = chain(living(warm, warm + LIVING_RESOURCES), churn(), churn())
        for events in (filling, *(churn() for _ in range(HISTORY_ROUNDS))):
            await node.fill("memory", events)
            readings.append(node.resident_bytes())
    for process, (first, *sizes) in zip(("node", "projector"), zip(*readings, strict=True), strict=True):
        filled, churned = sizes[0], sizes[-1]
        each = (filled - first) / LIVING_RESOURCES
        row(
            f"Memory for a living resource with one row: {process}",
            f"{each:,.0f} bytes",
            target="≤ 1 KB",
            met=each <= 1024,
        )
        events = 2 * LIVING_RESOURCES * HISTORY_ROUNDS
        row(
            f"Memory for an event of history: {process}",
            f"{(churned - filled) / events:,.1f} bytes",
            f"MB along {events:,} events: " + ", ".join(f"{size / 1e6:.0f}" for size in sizes),
            target="none",
            met=churned - filled < NOISE * filled,
        )
