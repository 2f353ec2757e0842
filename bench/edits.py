"""How long an edit of a projection goes unnoticed, and what looking for one costs."""

import asyncio
import time
from contextlib import suppress

import asyncpg
import psutil

from bench.figures import row
from bench.stage import serving
from bench.workload import TEAM_EVENTS, histories, team_resource

TEAMS_A_SECOND = 4  # The ledger's size follows `--seconds`: by default it has 20,000 events.
POLL_SECONDS = 0.05

_LIVE = (
    "(SELECT id FROM projections.builds WHERE ledger = 'edited' AND projection = 'acl' AND stage = 'live')"
)
_EDIT = f"DELETE FROM projections.acl_rows WHERE build = {_LIVE} AND resource = '{team_resource(0, 0)}'"
_UNWATCHED = f"""
    ALTER TABLE projections.acl_rows DISABLE TRIGGER watch_delete;
    {_EDIT};
    ALTER TABLE projections.acl_rows ENABLE ALWAYS TRIGGER watch_delete
"""


async def measure(stage):
    """Falsify one ledger in each way, just after a comparison, which is when the next is furthest off."""
    teams = TEAMS_A_SECOND * stage.seconds
    about = f"{teams * TEAM_EVENTS:,} events"
    async with serving(stage) as node:
        await node.create("edited")
        await node.fill("edited", histories(0, teams))

        async def edit_as_projector():
            connection = await asyncpg.connect(stage.urls.projector)
            await connection.execute(_EDIT)
            await connection.close()

        async def edit_unwatched_and_append():
            await stage.admin.execute(_UNWATCHED)
            await node.submit(
                "edited",
                [{"type": "member.added", "actor": "system", "group": "role:admin", "member": "user:a"}],
            )

        async def edit_unwatched_after_a_round():
            await _just_compared(node, later_than=await _just_compared(node))
            await stage.admin.execute(_UNWATCHED)

        ways = {
            "An edit by the projector's login": edit_as_projector,
            "One that the triggers miss, in a ledger that grows": edit_unwatched_and_append,
            "One that the triggers miss, in an idle ledger": edit_unwatched_after_a_round,
        }
        began, used_before = time.perf_counter(), _verifier_seconds(node)
        for way, edit in ways.items():
            await _just_compared(node)
            await edit()
            times = await _times_after_edit(node)
            row(
                f"{way}, {about}: refused, logged, served again", ", ".join(f"{each:.1f} s" for each in times)
            )
        share = (_verifier_seconds(node) - used_before) / (time.perf_counter() - began)
        row("The verifier's processes meanwhile, repairs included", f"{share:.1%} of a core")


async def _just_compared(node, later_than=""):
    """Wait until the live builds have been compared with the whole log, and return when that was."""
    while True:
        async with node.session.get(f"{node.url}/v1/integrity") as reply:
            integrity = next(each for each in (await reply.json())["ledgers"] if each["ledger"] == "edited")
        if integrity["compared_size"] == integrity["size"] and integrity["compared_at"] > later_than:
            return integrity["compared_at"]
        await asyncio.sleep(POLL_SECONDS)


async def _times_after_edit(node):
    """The seconds until the past is refused, until the finding is logged, and until it is right again."""
    began = time.perf_counter()
    logged = (await node.get("/system"))["size"]
    asked = {"principal": "user:t0-member1@example.org", "action": "read", "resource": team_resource(0, 0)}

    async def spans():
        async with node.session.get(f"{node.url}/v1/ledgers/edited/spans", params=asked) as reply:
            return (await reply.json()).get("spans")

    async def is_refused():
        return await spans() is None

    async def is_logged():
        return (await node.get("/system"))["size"] > logged

    times = []
    for condition in (is_refused, is_logged, spans):
        while not await condition():
            await asyncio.sleep(POLL_SECONDS)
        times.append(time.perf_counter() - began)
    return times


def _verifier_seconds(node):
    """The processor time of the node's verifiers, those that have ended included."""
    ended = node.process.cpu_times()
    seconds = ended.children_user + ended.children_system
    for child in node.process.children():
        with suppress(psutil.Error):
            if child.cmdline()[-1].endswith("verifier_process"):
                seconds += sum(child.cpu_times()[:2])
    return seconds
