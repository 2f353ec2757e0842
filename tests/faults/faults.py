"""The faults. Each does its damage under the clients' load, and puts right only what an operator would."""

import asyncio
import os
import random
import signal
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial

import aiohttp

from ledger.store import log
from ledger.store.clock import MAX_SKEW_SECONDS
from tests.faults import after_kill
from tests.faults.clients import ALL_LEDGERS, PAUSE_SECONDS, Clients
from tests.faults.stage import FAKETIME, Stage, kill_all_processes
from tests.support.postgres import connected
from tests.support.processes import eventually, frozen, is_alive


@dataclass
class FaultContext:
    stage: Stage
    clients: Clients
    random: random.Random

    def any_node(self):
        return self.random.choice(self.stage.nodes)

    async def random_pause(self):
        await asyncio.sleep(self.random.uniform(0, 0.5))

    async def start(self, *nodes):
        """Start nodes under a light load, which leaves them the processors."""
        self.clients.pause_seconds = 5 * PAUSE_SECONDS
        await asyncio.gather(*(node.start().listening() for node in nodes))
        self.clients.pause_seconds = PAUSE_SECONDS

    async def readiness(self, number):
        with suppress(aiohttp.ClientError, TimeoutError):
            return await self.clients.apis[number].call("GET", "/readyz")

    async def appends_through(self, numbers):
        """Wait until each of these nodes has acknowledged two more appends to every ledger."""
        awaited = self.clients.awaited = Counter({(n, name): 2 for n in numbers for name in ALL_LEDGERS})
        await eventually(lambda: not +awaited)

    async def appends_everywhere(self):
        await self.appends_through(range(len(self.stage.nodes)))

    async def recovery(self):
        async def is_ready(number):
            return (reply := await self.readiness(number)) and reply.status == 200

        await self.stage.settle()
        await self.appends_everywhere()
        await asyncio.gather(*(eventually(partial(is_ready, n)) for n in range(len(self.stage.nodes))))

    async def check_after_kill(self, node):
        for check in after_kill.CHECKS:
            async for violation in check(self.stage, node):
                self.clients.violations.append(f"{node.data_dir.name}, after a kill: {violation}")
        self.clients.counts["data directories checked after a kill"] += 1
        self.clients.counts["saved states compared with the log"] = self.stage.states_compared


async def kill_node(context):
    node = context.any_node()
    children = node.children()
    await node.stop(signal.SIGKILL)
    await eventually(lambda: not any(map(is_alive, children)))
    await context.check_after_kill(node)
    await context.start(node)


async def kill_in_a_save(context):
    """One of a node's processes dies while it saves a state. small_states/sitecustomize.py sees to that."""
    node = context.any_node()
    children = node.children()
    (node.data_dir / context.random.choice(["before-commit", "before-flush"])).touch()
    (sign,) = await eventually(lambda: list(node.data_dir.glob("died-*")))
    sign.unlink()
    pid = int(sign.name.removeprefix("died-"))
    if pid == node.popen.pid:
        await eventually(lambda: not node.running and not any(map(is_alive, children)))
        await context.check_after_kill(node)
        await context.start(node)
    else:
        await eventually(lambda: not is_alive(pid))
        await context.check_after_kill(node)


async def terminate_node(context):
    node = context.any_node()
    assert await node.stop() == 0, node.output
    await context.start(node)


async def kill_worker_or_projector(context):
    node = context.any_node()
    pid = context.random.choice(sorted(await eventually(node.children)))
    os.kill(pid, signal.SIGKILL)
    await eventually(lambda: not is_alive(pid))
    await context.check_after_kill(node)


async def kill_postgres(context):
    """Only the postmaster, so its backends live on for a moment."""
    await context.stage.primary.stop(signal.SIGKILL)
    await context.random_pause()
    await context.stage.primary.start()


async def cut_before_commit(context):
    await _cut(context, after=False)


async def cut_between_commit_and_reply(context):
    await _cut(context, after=True)


async def fail_over_to_synchronous_standby(context):
    old = context.stage.primary
    await kill_all_processes(old)
    await context.random_pause()
    context.stage.replace(old, await context.stage.promote())


async def freeze_primary(context):
    """It comes back after the failover, before or after the nodes have left it, and nobody fences it."""
    old = context.stage.primary
    with frozen(old.process.pid):
        standby = await context.stage.promote()
        await (context.random_pause() if context.random.random() < 0.5 else context.appends_everywhere())
    await context.appends_everywhere()
    if context.stage.hosts[0] is old and context.random.random() < 0.25:
        await terminate_node(context)  # It starts by trying the old primary.
        await context.appends_everywhere()
    await kill_all_processes(old)
    context.stage.replace(old, standby)


async def fail_over_to_stale_standby(context):
    """The hard case: one node alone knows of the lost commits, and is the last to reach the new server."""
    stage = context.stage
    numbers = range(len(context.stage.nodes))
    knowing = context.random.choice(numbers)
    others = [stage.nodes[number] for number in numbers if number != knowing]
    for node in others:
        node.connect([None, None])
    stale = await stage.disks.standby(stage.primary, synchronous_standby_names="")
    await stale.stop()
    await context.appends_through([knowing])
    await kill_all_processes(stage.primary)
    await stale.start()
    await stale.promote()
    heads = await _heads(stale)
    for node in others:
        node.connect([stale, None])
    await asyncio.sleep(1)
    stage.nodes[knowing].connect([stale, None])

    for number in numbers:

        async def has_halted(number=number):
            reply = await context.readiness(number)
            return reply and reply.status == 503 and "has stopped appending" in reply.detail

        await eventually(has_halted)
    await asyncio.sleep(0.5)
    assert await _heads(stale) == heads, "a node has signed a second history"

    # The operator's way out: the real primary comes back, and the nodes are restarted.
    await stale.stop(signal.SIGQUIT)
    stage.disks.discard(stale.data)
    await stage.primary.start()
    stage.connect()
    await asyncio.gather(*(node.stop() for node in stage.nodes))
    await context.start(*stage.nodes)


async def fill_disk(context):
    """PostgreSQL either fails the appends or, if it is the WAL that finds no room, stops."""
    primary = context.stage.primary
    counts = context.clients.counts
    ballast = primary.data / "ballast"
    refused = counts["submissions sent again"]
    with context.stage.disks.shrunk(primary.data), ballast.open("wb", buffering=0) as file:

        def has_refused():
            with suppress(OSError):  # Whatever room PostgreSQL makes is taken again.
                free = os.statvfs(ballast)
                os.posix_fallocate(file.fileno(), ballast.stat().st_size, free.f_bavail * free.f_frsize)
            return counts["submissions sent again"] > refused + 10

        await eventually(has_refused)
    ballast.unlink()
    await primary.start()
    assert b"No space left on device" in primary.log.read_bytes()


async def step_clock_back(context):
    number = context.random.randrange(len(context.stage.nodes))
    node = context.stage.nodes[number]
    node.step_clock_back(context.random.choice((5, 60, 3600)))

    async def has_stepped():
        reply = await context.readiness(number)
        behind = reply and datetime.now(UTC) - parsedate_to_datetime(reply.headers["Date"])
        return behind and behind.total_seconds() >= node.seconds_behind

    async def says_why():
        reply = await context.readiness(number)
        return reply and reply.status == 503 and "behind the database's" in reply.detail

    await eventually(has_stepped)
    await context.clients.outlive_deadlines(number)
    if node.seconds_behind > MAX_SKEW_SECONDS / 2:  # Near the limit, it may be ready or not.
        if node.seconds_behind > 2 * MAX_SKEW_SECONDS:
            await eventually(says_why)
        node.step_clock_back(-node.seconds_behind)


def possible_faults(stage):
    """A full disk needs the right to mount a tmpfs, and a clock of one's own needs libfaketime."""
    always = [
        kill_node,
        kill_in_a_save,
        terminate_node,
        kill_worker_or_projector,
        kill_postgres,
        cut_before_commit,
        cut_between_commit_and_reply,
        fail_over_to_synchronous_standby,
        fail_over_to_stale_standby,
        freeze_primary,
    ]
    return always + [fill_disk] * bool(stage.disks.mounts) + [step_clock_back] * bool(FAKETIME)


async def _cut(context, after):
    proxy = context.any_node().proxies[context.stage.hosts.index(context.stage.primary)]
    await proxy.cut_next_commit(after=after)


async def _heads(server):
    async with connected(server.url) as connection:
        return await log.read_heads(connection, ["system", *ALL_LEDGERS])
