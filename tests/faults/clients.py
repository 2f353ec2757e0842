"""Clients that grant, revoke and check without rest, retry with ids, and note all that they are told."""

import asyncio
import itertools
import random
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import aiohttp

from tests.faults import feed
from tests.support.api import Api, created, granted, revoked
from tests.support.processes import eventually

LEDGERS = ("north", "south")
ALL_LEDGERS = (*LEDGERS, feed.FEED)
EXPIRING = LEDGERS[0]  # The one that also gets temporary grants.
WRITERS_PER_LEDGER = 2
PAUSE_SECONDS = 0.03


class Clients:
    """A user is granted once and revoked once, so after the revoke no check may ever allow."""

    def __init__(self, session, nodes, seed):
        self.apis = [Api(session, node.url, nodes[0].token) for node in nodes]
        self.random = random.Random(seed)
        self.acknowledged = defaultdict(dict)  # By ledger and id, the position.
        self.revoked = defaultdict(list)  # By ledger: the user, and the position of the revoke.
        self.checkpoints = defaultdict(set)
        self.awaited = Counter()  # By node and ledger, the appends that the harness is waiting for.
        self.feed_turns = 0
        self.deadlines = []  # Of the temporary grants, in order: the user, and the time.
        self._guests = itertools.count()
        self.counts = Counter()
        self.violations = []
        self.pause_seconds = PAUSE_SECONDS
        self.stopping = False

    async def begin(self):
        for name in LEDGERS:
            await (await self.apis[0].new_ledger(name)).apply(created("ann", "doc"))
        await (await self.apis[0].new_ledger(feed.FEED, mode="record")).apply(feed.creation())

    async def run(self):
        """Once `stopping` is set, each writer finishes what it has begun."""
        await asyncio.gather(
            *(self._write(name, number) for name in LEDGERS for number in range(WRITERS_PER_LEDGER)),
            self._write_late(),
            self._write_temporary(),
            *(self._keep_checking(node) for node in range(len(self.apis))),
        )

    async def ask(self, node, ledger, method, path, body=None, **query):
        """The body of a successful answer. Any other must be a 503 that says when to retry, or none."""
        try:
            reply = await self.apis[node].ledger(ledger).call(method, path, body, **query)
        except (aiohttp.ClientError, TimeoutError):
            self.counts["requests with no answer"] += 1
            return None
        if reply.status < 300:
            return reply.body
        self.counts[f"answers of {reply.status}"] += 1
        if reply.status != 503 or "Retry-After" not in reply.headers:
            self.violations.append(f"node {node} answered {reply.status} to {method} {path}: {reply.body}")
        return None

    async def check(self, node, ledger, user, revoked_at):
        answer = await self.ask(node, ledger, "GET", "check", principal=user, action="read", resource="doc")
        if answer is not None:
            self.counts["checks after a revoke"] += 1
            if answer["allowed"] or answer["position"] < revoked_at:
                self.violations.append(f"node {node}, after {ledger}'s revoke at {revoked_at}: {answer}")

    async def outlive_deadlines(self, node):
        """Let a grant and a token expire, and try both on this node the moment after."""
        deadline = await self._grant_for(0.15)
        new = {"name": "brief", "scopes": ["check"], "expires_at": deadline.isoformat()}
        while not (issued := await self.ask(self._any_node(), EXPIRING, "POST", "/v1/tokens", new)):
            await asyncio.sleep(self.pause_seconds)
        await eventually(lambda: datetime.now(UTC) > deadline)
        await self._check_expired(node)
        holder = self.apis[node].using(issued["token"]).ledger(EXPIRING)

        async def answer():
            with suppress(aiohttp.ClientError, TimeoutError):
                reply = await holder.call("GET", "check", principal="user:ann", action="read", resource="doc")
                return reply.status != 503 and reply

        reply = await eventually(answer)
        self.counts["tokens tried after their deadline"] += 1
        if reply.status != 401:
            self.violations.append(f"node {node} answered {reply.status} to a token past {deadline}")

    def _any_node(self):
        return self.random.randrange(len(self.apis))

    async def _write(self, ledger, writer):
        for turn in itertools.count():
            if self.stopping:
                return
            users = [f"user:{writer}-{turn}-{n}" for n in range(self.random.choice((1, 1, 5)))]
            await self._submit(ledger, [granted("ann", "doc", u, "read", id=f"grant {u}") for u in users])
            position = await self._submit(ledger, [revoked("ann", "doc", u, id=f"revoke {u}") for u in users])
            self.revoked[ledger].append((users[-1], position))
            await asyncio.gather(*(self.check(n, ledger, users[-1], position) for n in range(len(self.apis))))

    async def _write_late(self):
        while not self.stopping:
            for event in feed.overtaken_pair(self.feed_turns):
                await self._submit(feed.FEED, [event])
            self.feed_turns += 1

    async def _write_temporary(self):
        while not self.stopping:
            await self._grant_for(self.random.uniform(0.05, 1.5))

    async def _grant_for(self, seconds):
        now, user = datetime.now(UTC), f"user:guest-{next(self._guests)}"
        deadline = now + timedelta(seconds=seconds)
        times = {"occurred_at": now.isoformat(), "expires_at": deadline.isoformat()}
        await self._submit(EXPIRING, [granted("ann", "doc", user, "read", id=f"grant {user}", **times)])
        self.deadlines.append((user, deadline))
        return deadline

    async def _check_expired(self, node):
        """Ask about the grant that expired last, so that its end is often not logged yet."""
        now = datetime.now(UTC)
        if past := [(deadline, user) for user, deadline in self.deadlines[-100:] if deadline <= now]:
            deadline, user = max(past)
            asked = {"principal": user, "action": "read", "resource": "doc"}
            consistency = self.random.choice(("fresh", "cached"))
            if answer := await self.ask(node, EXPIRING, "GET", "check", consistency=consistency, **asked):
                self.counts["checks after a deadline"] += 1
                if answer["allowed"]:
                    self.violations.append(f"node {node} allowed {user} after {deadline}: {answer}")

    async def _submit(self, ledger, events):
        while True:
            await asyncio.sleep(self.pause_seconds)
            awaited = [node for node, name in +self.awaited if name == ledger]
            node = self.random.choice(awaited or range(len(self.apis)))
            if (answer := await self.ask(node, ledger, "POST", "events", events)) is not None:
                break
            self.counts["submissions sent again"] += 1
        for event, result in zip(events, answer["results"], strict=True):
            self.acknowledged[ledger][event["id"]] = result["position"]
            if result["outcome"] != "applied":
                self.violations.append(f"{ledger}: {event['id']} was answered with {result}")
        self.awaited[node, ledger] -= 1
        return result["position"]

    async def _keep_checking(self, node):
        while not self.stopping:
            await asyncio.sleep(self.pause_seconds)
            await self._check_expired(node)
            ledger = self.random.choice(LEDGERS)
            if self.revoked[ledger]:
                await self.check(node, ledger, *self.revoked[ledger][-1])
            if self.random.random() < 0.1 and (note := await self.ask(node, ledger, "GET", "log/checkpoint")):
                self.checkpoints[ledger].add(note)
