"""What changes as a ledger grows tenfold, and what it costs in disk and start-up."""

import random
from functools import partial
from itertools import count

from bench.figures import interleaved_medians, ms, row, seconds_of
from bench.stage import serving, staged
from bench.workload import TEAM_EVENTS, TEAM_RESOURCES, TEAM_USERS, histories, team_resource, team_user

REQUESTS = (
    "A check",
    "A check in the past",
    "A page of history",
    "A page of who",
    "A page of what",
    "An append",
)
SAMPLES = 300

_BYTES = """
    SELECT sum(pg_total_relation_size(oid)) FROM pg_class
    WHERE relkind = 'r' AND relnamespace = $1::text::regnamespace
"""


async def measure(stage, large=5_000_000):
    """Each size has a PostgreSQL and a node of its own, so that the two can be asked in turn."""
    small = large // 10
    before = [await stage.admin.fetchval(_BYTES, schema) for schema in ("log", "projections")]
    (stage.directory / "small").mkdir()
    async with (
        staged(stage.directory / "small", stage.seconds, stage.rounds) as beside,
        serving(beside) as small_node,
        serving(stage) as large_node,
    ):
        ask_small = await _filled(beside, small_node, small // TEAM_EVENTS)
        ask_large = await _filled(stage, large_node, large // TEAM_EVENTS)
        for what in REQUESTS:
            found = await interleaved_medians(
                SAMPLES, small=partial(ask_small, what), large=partial(ask_large, what)
            )
            ratio = found["large"] / found["small"]
            row(
                f"{what}, at {large:,} events",
                ms(found["large"]),
                f"at {small:,}: {ms(found['small'])}",
                f"{ratio:.2f}",
                "≤ 2",
                ratio <= 2,
            )

    for schema, empty in zip(("log", "projections"), before, strict=True):
        used = await stage.admin.fetchval(_BYTES, schema) - empty
        row(f"Disk for each event, indexes included: {schema}", f"{used / large:,.0f} bytes")
    async with serving(stage) as node:
        row(
            f"Start-up at {large:,} events, {large // TEAM_EVENTS * TEAM_RESOURCES:,} resources",
            f"{node.start_seconds:.1f} s",
        )


async def _filled(stage, node, teams):
    """Return a function that times one request, about a team drawn from the whole ledger."""
    await node.create("growth")
    await node.fill("growth", histories(0, teams))
    await stage.admin.execute("CHECKPOINT")
    rng = random.Random(teams)
    ids = count()

    def request(what):
        team = rng.randrange(teams)
        user = team_user(team, rng.randrange(1, TEAM_USERS))
        resource = team_resource(team, rng.randrange(TEAM_RESOURCES))
        asked = {"principal": user, "action": "read"}
        past = team * TEAM_EVENTS + rng.randrange(200, TEAM_EVENTS)
        match what:
            case "An append":
                event = {
                    "type": "permission.granted",
                    "actor": team_user(team, 0),
                    "id": f"late-{next(ids)}",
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

    return lambda what: seconds_of(request(what))
