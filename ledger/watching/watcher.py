"""The watcher. Each receiver has its own place in the log and its own tasks, so none waits for another."""

import asyncio
import logging
import random
import time
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from datetime import UTC, datetime
from functools import partial
from typing import Any

import aiohttp

from ledger.client import AsyncClient
from ledger.model.errors import Forbidden, Invalid, LedgerError, NotFound, Tampered, Unauthenticated
from ledger.model.names import SYSTEM_LEDGER
from ledger.watching.config import INTEGRITY, Pacing, Receiver
from ledger.watching.mailbox import Mailbox
from ledger.watching.state import WatchState
from ledger.watching.webhooks import Undelivered, Webhook, deliver
from ledger.wire.alerts import AlertRules, Alerts

logger = logging.getLogger(__name__)

MAX_WAITING = 200  # With so many messages queued for a receiver, the rest stay in the log.
FIRST_RETRY_SECONDS = 1.0
LONGEST_RETRY_SECONDS = 300.0

_MISTAKES = (Invalid, NotFound, Unauthenticated, Forbidden)


class Watcher:
    """Sends one ledger's alerts. A receiver that is new to the state begins `after` a position, or now.

    A trouble is what is wrong outside the log. Its key begins with its kind, which is `integrity` for the
    ledger's and `watch` for the watcher's own. It is reported when it begins, and when it is over.
    """

    def __init__(
        self,
        client: AsyncClient,
        ledger: str,
        receivers: list[Receiver],
        pacing: Pacing,
        state: WatchState,
        after: int | None = None,
    ) -> None:
        self._client = client
        self._ledger = client.ledger(ledger)
        self._receivers = receivers
        self._pacing = pacing
        self._state = state
        self._after = after
        self._has_followed: set[str] = set()
        self._failing_since: dict[str, float] = {}
        self._seen_at = dict.fromkeys(state.troubles, time.monotonic())
        for name in state.mailboxes.keys() - {receiver.name for receiver in receivers}:
            logger.warning("the receiver %s is no longer in the file; its place and messages are kept", name)
        for receiver in receivers:
            state.mailboxes.setdefault(receiver.name, Mailbox(ledger))

    async def run(self) -> None:
        """Watch until cancelled. A mistake in the rules, the ledger's name or the token ends it at once."""
        async with _session() as session:
            await _together(
                self._repeat(self._inspect),
                *(self._repeat(partial(self._follow, each)) for each in self._receivers),
                *(self._keep_sending(session, each) for each in self._receivers),
            )

    async def run_once(self) -> None:
        """Send all that is due, with summaries. Raises the first failure, once the rest has been tried."""
        failures: list[LedgerError] = []

        async def attempt(work: Awaitable[object]) -> Any:
            try:
                return await work
            except LedgerError as error:
                failures.append(error)

        async def serve(receiver: Receiver) -> None:
            mailbox = self._state.mailboxes[receiver.name]
            while await attempt(self._read_page(receiver)):
                await self._send(session, receiver)
            mailbox.release(self._pacing, datetime.now(UTC), everything=True)
            self._state.save()
            await self._send(session, receiver)

        async with _session() as session:
            await attempt(self._inspect(settle_seconds=0))
            await _together(*(attempt(serve(each)) for each in self._receivers))
        if failures:
            raise failures[0]

    async def _repeat(self, work: Callable[[], Awaitable[object]]) -> None:
        while True:
            if not await work():
                await asyncio.sleep(self._pacing.poll_seconds)

    # Reading

    async def _follow(self, receiver: Receiver) -> bool:
        """Queue a receiver's next alerts, and return whether more can be read at once."""
        mailbox = self._state.mailboxes[receiver.name]
        key = f"watch reading for {receiver.name}"
        more = False
        try:
            if len(mailbox.waiting) < MAX_WAITING:
                more = await self._read_page(receiver)
                self._succeeded(key, [receiver])
        except LedgerError as error:
            if isinstance(error, _MISTAKES) and receiver.name not in self._has_followed:
                raise
            self._failed(key, f"The ledger cannot be read, so alerts are delayed: {error}", [receiver])
        mailbox.release(self._pacing, datetime.now(UTC))
        self._state.save()
        return more

    async def _read_page(self, receiver: Receiver) -> bool:
        mailbox = self._state.mailboxes[receiver.name]
        query = {"after": self._after} if mailbox.cursor is None else {"cursor": mailbox.cursor}
        body = AlertRules(receiver.rules)
        page = await self._ledger.request("POST", "alerts", Alerts, query, body, repeatable=True)
        for alert in page.alerts:
            mailbox.add(alert, self._pacing, datetime.now(UTC))
        mailbox.cursor = page.resume
        for name, rule in receiver.rules.items():
            key = f"watch rule {name} for {receiver.name}"
            if (id := rule.under or rule.group) in page.missing:
                self._report(key, f"The rule {name} watches {id}, which does not exist now", [receiver])
            else:
                self._resolve(key, [receiver])
        self._state.save()
        if receiver.name not in self._has_followed:
            self._has_followed.add(receiver.name)
            logger.info("watching %s for %s, now at entry %d", mailbox.ledger, receiver.name, page.position)
        return page.more

    async def _inspect(self, settle_seconds: float | None = None) -> None:
        """Report halts and failed verifications. One is over when no worker has told of it for a while."""
        told = [each for each in self._receivers if each.hears_of_integrity]
        try:
            found = await self._damage()
        except LedgerError:
            return  # Reading the alerts fails too, and reports it.
        now = time.monotonic()
        for subject, text in found.items():
            self._seen_at[f"{INTEGRITY} {subject}"] = now
            self._report(f"{INTEGRITY} {subject}", text, told)
        settled = now - (self._pacing.quiet_seconds if settle_seconds is None else settle_seconds)
        for key, seen_at in self._seen_at.items():
            if key.startswith(INTEGRITY) and seen_at < settled:
                self._resolve(key, told)

    async def _damage(self) -> dict[str, str]:
        try:
            integrity = await self._client.integrity()
        except Tampered as error:
            return {f"halt {SYSTEM_LEDGER}": f"The ledger {SYSTEM_LEDGER} has halted: {error}"}
        found = {each: f"A guard of the database was changed: {each}" for each in integrity.broken_guards}
        for ledger in integrity.ledgers:
            if ledger.ledger in (self._ledger.name, SYSTEM_LEDGER):
                if ledger.halted is not None:
                    found[f"halt {ledger.ledger}"] = f"The ledger {ledger.ledger} has halted: {ledger.halted}"
                for each in ledger.divergences:
                    found[f"{ledger.ledger} {each}"] = f"A verification of {ledger.ledger} failed: {each}"
        return found

    # Sending

    async def _keep_sending(self, session: aiohttp.ClientSession, receiver: Receiver) -> None:
        key = f"watch sending to {receiver.name}"
        others = [each for each in self._receivers if each is not receiver]
        waiting = self._state.mailboxes[receiver.name].waiting
        longest = FIRST_RETRY_SECONDS
        while True:
            if not waiting:
                await asyncio.sleep(min(self._pacing.poll_seconds, 0.1))
                continue
            try:
                await self._send(session, receiver, most=1)
            except Undelivered as error:
                self._failed(key, f"Alerts are not getting through: {error}", others)
                pause = max(random.uniform(longest / 2, longest), error.retry_after_seconds)
                await asyncio.sleep(min(pause, LONGEST_RETRY_SECONDS))
                longest = min(2 * longest, LONGEST_RETRY_SECONDS)
            else:
                self._succeeded(key, others)
                longest = FIRST_RETRY_SECONDS

    async def _send(
        self, session: aiohttp.ClientSession, receiver: Receiver, most: int | None = None
    ) -> None:
        waiting = self._state.mailboxes[receiver.name].waiting
        for webhook in waiting[:most]:
            await deliver(session, receiver, webhook)
            del waiting[0]
            self._state.save()
            logger.info("sent %s %s to %s", webhook.type, webhook.id, receiver.name)

    # Troubles

    def _failed(self, key: str, text: str, told: list[Receiver]) -> None:
        """Log a failure, and report it once it has lasted."""
        if key not in self._failing_since:
            self._failing_since[key] = time.monotonic()
            logger.warning("%s", text)
        if time.monotonic() - self._failing_since[key] >= self._pacing.patience_seconds:
            self._report(key, text, told)

    def _succeeded(self, key: str, told: list[Receiver]) -> None:
        self._failing_since.pop(key, None)
        self._resolve(key, told)

    def _report(self, key: str, text: str, told: list[Receiver]) -> None:
        if key not in self._state.troubles:
            self._state.troubles[key] = text
            logger.error("%s", text)
            self._tell(key, "failed", text, told)

    def _resolve(self, key: str, told: list[Receiver]) -> None:
        if (text := self._state.troubles.pop(key, None)) is not None:
            logger.info("over: %s", text)
            self._tell(key, "recovered", f"No longer so: {text}", told)

    def _tell(self, key: str, change: str, text: str, told: list[Receiver]) -> None:
        kind, _, subject = key.partition(" ")
        data = {"ledger": self._ledger.name, "subject": subject, "text": text}
        webhook = Webhook(f"{kind}_{uuid.uuid4().hex}", f"{kind}.{change}", datetime.now(UTC), data)
        for receiver in told:
            self._state.mailboxes[receiver.name].waiting.append(webhook)
        self._state.save()


def _session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), cookie_jar=aiohttp.DummyCookieJar())


async def _together(*work: Coroutine[Any, Any, object]) -> None:
    """Run tasks side by side. The first to fail ends the rest, and its error is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            for each in work:
                group.create_task(each)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
