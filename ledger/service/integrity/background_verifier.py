"""Verification in the background: new entries soon after they are written, and every log round and round."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from ledger.model.errors import LedgerError, Tampered
from ledger.service.live_ledger import LiveLedger
from ledger.store.database import Connection, Database
from ledger.store.guards import GuardAudit, audit_guards
from ledger.store.inspection import Inspection, open_known, read_extent
from ledger.wire.verification import LedgerIntegrity

logger = logging.getLogger(__name__)

# The share of the time that each task may take. A busy node makes a step slower, and so its pause longer.
TAIL_SHARE = 0.05
ROUND_SHARE = 0.02
SHORT_SHARE = 0.01  # Of a round, for a log that is checked whole in one step.
SHORT_ENTRIES = 64
TAIL_PAUSE_SECONDS = 1.0
ROUND_PAUSE_SECONDS = 3.0
GUARD_PAUSE_SECONDS = 20.0
_MAX_PAUSE_SECONDS = 5.0  # So that a step which sat out an outage does not stop verification for hours.


@dataclass
class _LedgerProgress:
    tail: Inspection | None = None
    round_size: int = 0  # The furthest that any round has come.
    verified_at: datetime | None = None
    round_completed_at: datetime | None = None


class BackgroundVerifier:
    """Verifies the guards and every ledger's log while the node runs.

    Damage to a log halts its ledger. A broken guard is only reported: the log itself may be whole.
    """

    def __init__(self, db: Database, ledgers: Callable[[], list[LiveLedger]]) -> None:
        self._db = db
        self._ledgers = ledgers
        self._workers = 1
        self._progress: defaultdict[str, _LedgerProgress] = defaultdict(_LedgerProgress)
        self._tails_checked: list[LiveLedger] = []
        self.guards = GuardAudit([], [])

    def integrity(self, ledger: LiveLedger) -> LedgerIntegrity:
        """Report how far a ledger has been verified, and when."""
        progress = self._progress[ledger.name]
        size = progress.round_size
        if progress.tail is not None and progress.round_completed_at is not None:
            size = max(size, progress.tail.signed)  # Only a whole round joins the tail to position 0.
        return LedgerIntegrity(
            ledger.name,
            ledger.size,
            size,
            progress.verified_at,
            progress.round_completed_at,
            None if ledger.halted is None else ledger.halted.detail,
        )

    async def run(self, workers: int = 1) -> None:
        """Verify until cancelled. One machine's `workers` each verify everything, and share the allowance."""
        self._workers = workers
        await asyncio.gather(
            repeat("verify the log", self._audit_guards, GUARD_PAUSE_SECONDS),
            repeat("verify the log", self._check_tails, TAIL_PAUSE_SECONDS),
            repeat("verify the log", lambda: self._each_ledger(self._check_whole), ROUND_PAUSE_SECONDS),
        )

    async def _audit_guards(self) -> None:
        async with self._db.connection() as connection:
            before = self.guards
            self.guards = await audit_guards(connection)
        for text in self.guards.missing:
            if text not in before.missing:
                logger.warning("%s", text)
        for text in self.guards.broken:
            if text not in before.broken:
                logger.error("a guard of the log has been changed: %s", text)

    async def _each_ledger(self, check: Callable[[LiveLedger], Awaitable[None]]) -> None:
        for ledger in self._ledgers():
            if ledger.loaded and ledger.halted is None:
                try:
                    await check(ledger)
                except Tampered as error:
                    ledger.halt(error)

    async def _check_tails(self) -> None:
        if (ledgers := self._ledgers()) is not self._tails_checked:  # It is a new list after any change.
            await self._each_ledger(self._check_tail)
            self._tails_checked = ledgers

    async def _check_tail(self, ledger: LiveLedger) -> None:
        progress = self._progress[ledger.name]
        goal = ledger.size
        tail = self._tail_of(ledger)
        while tail.size < goal:
            async with self._paced(TAIL_SHARE) as connection:
                await tail.step(connection, goal)
                progress.verified_at = datetime.now(UTC)

    async def _check_whole(self, ledger: LiveLedger) -> None:
        progress = self._progress[ledger.name]
        self._tail_of(ledger)  # So that it begins no later than this round ends.
        inspection = Inspection(
            ledger.name, ledger.verifier, open_known(ledger.verifier, ledger.tip.checkpoint)
        )

        async def step(connection: Connection) -> None:
            await inspection.step(connection, extent.size)
            progress.round_size = max(progress.round_size, inspection.signed)
            progress.verified_at = datetime.now(UTC)

        async def finish(connection: Connection) -> None:
            await inspection.finish(connection, extent)
            progress.round_completed_at = datetime.now(UTC)

        async with self._paced(SHORT_SHARE if ledger.size <= SHORT_ENTRIES else ROUND_SHARE) as connection:
            extent = await read_extent(connection, ledger.name)
            if 0 < extent.size <= SHORT_ENTRIES:  # Waking up for each part would cost more than the part.
                await step(connection)
                await finish(connection)
                return
        while inspection.size < extent.size:
            async with self._paced(ROUND_SHARE) as connection:
                await step(connection)
        async with self._paced(ROUND_SHARE) as connection:
            await finish(connection)

    def _tail_of(self, ledger: LiveLedger) -> Inspection:
        progress = self._progress[ledger.name]
        if progress.tail is None:
            progress.tail = Inspection(ledger.name, ledger.verifier, frontier=ledger.tip.frontier)
        return progress.tail

    @asynccontextmanager
    async def _paced(self, share: float) -> AsyncIterator[Connection]:
        """Lend a connection for one step, and then pause, to keep the steps to this share of the time."""
        async with self._db.connection() as connection:
            began = time.monotonic()
            yield connection
        await asyncio.sleep(min((time.monotonic() - began) * (self._workers / share - 1), _MAX_PAUSE_SECONDS))


async def repeat(doing: str, work: Callable[[], Awaitable[None]], pause_seconds: float) -> None:
    """Do `work` again and again, and log when it starts failing."""
    failing = False
    while True:
        try:
            await work()
            failing = False
        except Exception as error:
            if not failing:
                logger.warning("cannot %s: %s", doing, error, exc_info=not isinstance(error, LedgerError))
            failing = True
        await asyncio.sleep(pause_seconds)
