"""One run: seeded faults under load, and then an audit of the log against what the clients were told."""

import asyncio
import random
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime

import aiohttp

from ledger.model.entries import decode_entry
from ledger.model.events import is_expiry, is_temporary
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.proofs.note import Verifier
from ledger.store import log
from tests.faults import feed
from tests.faults.clients import ALL_LEDGERS, EXPIRING, Clients
from tests.faults.faults import FaultContext, possible_faults
from tests.faults.patroni import FAULTS as PATRONI_FAULTS
from tests.faults.patroni import under_patroni
from tests.faults.stage import as_a_pair, start_nodes
from tests.support.feeds import settled
from tests.support.postgres import connected
from tests.support.processes import eventually, run_command

FAULT_SECONDS = 180  # For each fault and the recovery from it, on a machine that may be very busy.


@dataclass
class Report:
    faults: Counter = field(default_factory=Counter)
    counts: Counter = field(default_factory=Counter)
    violations: list = field(default_factory=list)


async def run(*, faults, nodes, seed, patroni=False, only=None, say=print):
    """The faults come in shuffled rounds of one of each kind. With None, there is one round."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        stage = await enter(under_patroni() if patroni else as_a_pair())
        kinds = PATRONI_FAULTS if patroni else possible_faults(stage)
        if only:
            by_name = {kind.__name__: kind for kind in kinds}
            if unknown := set(only) - set(by_name):
                raise SystemExit(f"no such fault: {', '.join(unknown)}; there are {', '.join(by_name)}")
            kinds = [by_name[name] for name in only]
        try:
            await stage.settle()
            await start_nodes(stage, nodes, stack)
            session = await enter(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10)))
            clients = Clients(session, stage.nodes, seed)
            context = FaultContext(stage, clients, random.Random(seed))
            report = Report(counts=clients.counts, violations=clients.violations)
            await clients.begin()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(clients.run())
                await _inject_faults(context, kinds, faults, report, say)
                clients.stopping = True
        except BaseException:
            for name, text in stage.last_words().items():
                say(f"The end of {name}'s log:\n{text[-4000:]}")
            raise
        await _audit_corrections(stage, clients)
        await _audit_ends(stage, clients)
        await asyncio.gather(*(_audit(stage, clients, name) for name in ALL_LEDGERS))
        for number, node in enumerate(stage.nodes):
            for line in node.output.splitlines():
                if "Traceback" in line or stage.primary.password in line or clients.apis[0].token in line:
                    report.violations.append(f"node {number} logged a traceback or a secret: {line}")
        return report


async def _inject_faults(context, kinds, count, report, say):
    round = []
    await context.recovery()
    for number in range(1, (count or len(kinds)) + 1):
        round = round or context.random.sample(kinds, len(kinds))
        fault = round.pop()
        began = time.monotonic()
        async with asyncio.timeout(FAULT_SECONDS):
            await fault(context)
            await context.recovery()
        name = fault.__name__.replace("_", " ")
        report.faults[name] += 1
        say(f"{number:4}  {name}: recovered after {time.monotonic() - began:.1f} s")


async def _audit_corrections(stage, clients):
    for api in clients.apis:
        await settled(api.ledger(feed.FEED))
    async with connected(stage.primary.url) as connection:
        stored = await log.read_entries(connection, feed.FEED, 0, 1 << 62)
    clients.counts.update(
        {"late events": clients.feed_turns, "corrections": len(feed.corrections_in(stored))}
    )
    clients.violations += feed.faults_in(stored, clients.feed_turns)


async def _audit_ends(stage, clients):
    """Each temporary grant has exactly one end, at its deadline."""

    async def have_passed():
        return all(deadline < datetime.now(UTC) for _, deadline in clients.deadlines)

    await eventually(have_passed)
    await clients.apis[0].ledger(EXPIRING).allows("ann", "read", "doc")
    async with connected(stage.primary.url) as connection:
        entries = list(map(decode_entry, await log.read_entries(connection, EXPIRING, 0, 1 << 62)))
    owed = [(each.position, each.event.expires_at) for each in entries if is_temporary(each.event)]
    ends = sorted((each.event.grant, each.event.occurred_at) for each in entries if is_expiry(each.event))
    clients.counts["grants that expired"] = len(ends)
    if ends != owed:
        clients.violations.append(
            f"{len(owed)} temporary grants have {len(ends)} ends: {set(ends) ^ set(owed)}"
        )


async def _audit(stage, clients, name):
    api = clients.apis[0].ledger(name)
    violations = clients.violations
    acknowledged = clients.acknowledged[name]
    async with connected(stage.primary.url) as connection:
        stored = await log.read_entries(connection, name, 0, 1 << 62)
    entries = [decode_entry(data) for data in stored]

    found = [(entry.event.id, entry.position) for entry in entries if entry.event.id is not None]
    lost, extra = acknowledged.items() - set(found), set(found) - acknowledged.items()
    clients.counts.update(
        {"events acknowledged": len(acknowledged), "events lost": len(lost), "events repeated": len(extra)}
    )
    violations += [f"{name}: {id} was acknowledged at {position}, and is not there" for id, position in lost]
    violations += [f"{name}: {id} is at {position}, which nobody was told" for id, position in extra]
    if [entry.position for entry in entries] != list(range(len(entries))):
        violations.append(f"{name}: the positions have a gap")
    if (times := [entry.recorded_at for entry in entries]) != sorted(times):
        violations.append(f"{name}: recorded_at goes back")

    key = Verifier.parse((await api.get())["vkey"])
    tree = Frontier()
    for seen in sorted(
        (open_checkpoint(note, key) for note in clients.checkpoints[name]), key=lambda c: c.size
    ):
        tree.extend([leaf_hash(data) for data in stored[tree.size : seen.size]])
        clients.counts["checkpoints compared"] += 1
        if (tree.size, tree.root()) != (seen.size, seen.root):
            violations.append(f"{name}: a checkpoint of size {seen.size} is of another history")

    async def is_projected():
        return all(each["live"]["lag"] == 0 for each in (await api.get("projections"))["projections"])

    await eventually(is_projected)
    verified = await run_command("verify", "--ledger", name, "--url", api.url, "--token", api.token)
    if verified.status != 0:
        violations.append(f"{name}: verify failed: {verified.out}{verified.err}")
