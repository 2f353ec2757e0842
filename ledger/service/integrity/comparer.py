"""Comparing the projections with the log in the background, and having false ones rebuilt.

The database notes an edit as it is made. That leaves two ways to a false past, and there is a round for
each. Whoever writes as a projector does has to move a cursor or to switch builds, so builds that have
changed are compared soon. Only the tables' owner or a superuser can get past the triggers and leave a
build as it seems, so the others are compared slowly, and idle ledgers cost next to nothing.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

from ledger.model.errors import Unavailable
from ledger.service.datadir import DataDir
from ledger.service.integrity.background_verifier import repeat
from ledger.service.integrity.comparison_record import ComparisonRecord, LastComparison
from ledger.service.integrity.divergences import Divergences
from ledger.service.integrity.verifier_process import Job, VerifierProcess
from ledger.service.live_ledger import LiveLedger
from ledger.store.database import Database
from ledger.wire.verification import Fault, Progress, Verification
from projections.engine import builds

logger = logging.getLogger(__name__)

# The share of one core that each task may take.
CHANGED_SHARE = 0.02
UNCHANGED_SHARE = 0.002
PAUSE_SECONDS = 3.0
PAUSE_SECONDS_A_LEDGER = 0.01  # Further, between two looks at which builds have changed.
UNCHANGED_PAUSE_SECONDS = 60.0
# Ledgers beyond either of these have shares of their own, so that the others need not wait while they rest.
LARGE_SECONDS = 0.2
LARGE_ENTRIES = 5000


class Comparer:
    """Has ledgers verified outside the node's process, unasked and on request, and acts on what is found."""

    def __init__(
        self,
        db: Database,
        replica: Database | None,
        data_dir: DataDir,
        ledgers: Callable[[], list[LiveLedger]],
        divergences: Divergences,
    ) -> None:
        self._db = db
        self._has_replica = replica is not None
        self._ledgers = ledgers
        self._divergences = divergences
        self._paced = VerifierProcess(db, replica)
        self._prompt = VerifierProcess(db, replica)  # For what somebody is waiting for.
        self._failing: set[str] = set()
        self._large: set[str] = set()
        self._large_due_at: dict[float, float] = {}  # By share.
        self.record = ComparisonRecord(data_dir.comparisons)

    async def verify(
        self, ledger: LiveLedger, known: tuple[bytes | None, ...], report: Callable[[Progress], object]
    ) -> Verification:
        """Verify a ledger's guards, log and projections now. The log has to extend the heads in `known`."""
        open_before = self._divergences.open(ledger.name)
        result = await self._prompt.run(
            Job(ledger=ledger.name, vkey=ledger.verifier.vkey, known=known), report
        )
        self._divergences.note_compared(ledger.name, result.compared, open_before)
        with suppress(Unavailable):
            await self._divergences.share()
        reported = {each.projection for each in result.compared if not each.is_sound}
        result.faults += [
            Fault("projections", f"ledger {ledger.name}: {each}, and is not repaired yet", each.differs_at)
            for each in self._divergences.open(ledger.name)
            if each.projection not in reported
        ]
        result.warnings += [
            f"the {each.projection} projection was found false at {each.found_at.isoformat()}, so answers "
            "about the past from before then may have been wrong. The system ledger has each such finding"
            for each in self._divergences.known(ledger.name)
            if not each.is_open
        ]
        return result

    async def run(self) -> None:
        """Compare and repair until cancelled. One worker of a node does this."""
        self.record.is_kept_here = True
        await asyncio.sleep(PAUSE_SECONDS)  # A node that has just started has enough to do.
        await asyncio.gather(
            repeat("repair the projections", self._repair, PAUSE_SECONDS),
            repeat("look for edits of the projections", self._note_edits, PAUSE_SECONDS),
            repeat("compare the projections", self._compare_changed, PAUSE_SECONDS),
            repeat("compare the projections", self._compare_all, 0),
            repeat("keep the record of comparisons", self.record.save, PAUSE_SECONDS),
        )

    def close(self) -> None:
        self._paced.close()
        self._prompt.close()

    async def _note_edits(self) -> None:
        async with self._db.connection() as connection:
            edits = await builds.read_edits(connection)
        names = {ledger.name for ledger in self._ledgers()} if edits else set()
        noted = set()  # One at a time, so that a flood of edits cannot flood the system ledger.
        for build, ledger, projection in edits:
            known = self._divergences.of(ledger, projection)
            is_new = (known is None or build not in known.builds) and (ledger, projection) not in noted
            if is_new and ledger in names and projection in builds.BUILT_IN_VERSIONS:
                self._divergences.note_edit(ledger, projection, build)
                noted.add((ledger, projection))

    async def _repair(self) -> None:
        """Have each false build replaced, and compare what has replaced it."""
        known = self._divergences.known()
        ledgers = self._sound_ledgers() if known else {}
        replaced = set()
        for divergence in (each for each in known if each.ledger in ledgers):
            async with self._db.connection() as connection:
                listed = await builds.read(connection, divergence.ledger)
            for build in listed:
                if build.projection == divergence.projection and build.stage == "live":
                    if build.id in divergence.builds:
                        await builds.request_rebuild(self._db, build.ledger, build.projection)
                    elif divergence.is_open and build.is_servable:
                        replaced.add(build.ledger)
        for name in sorted(replaced):
            await self._compare(ledgers[name], self._prompt)

    async def _compare_changed(self) -> None:
        async with self._db.connection() as connection:
            listed = await builds.read(connection)
        cursors = defaultdict[str, dict[int, int]](dict)
        for build in listed:
            if build.is_servable:
                cursors[build.ledger][build.id] = build.size
        changed = [
            each
            for name, each in self._sound_ledgers().items()
            if self.record.has_changed(name, cursors[name])
        ]
        await self._compare_in_turn(changed, CHANGED_SHARE)
        await asyncio.sleep(len(cursors) * PAUSE_SECONDS_A_LEDGER)

    async def _compare_all(self) -> None:
        await asyncio.sleep(UNCHANGED_PAUSE_SECONDS)
        await self._compare_in_turn(list(self._sound_ledgers().values()), UNCHANGED_SHARE)

    async def _compare_in_turn(self, ledgers: list[LiveLedger], share: float) -> None:
        """Compare ledgers, those that have waited longest first, and rest after each to keep to a share."""
        for ledger in sorted(ledgers, key=lambda each: self.record.time_of(each.name)):
            name = ledger.name
            is_large = name in self._large or ledger.size > LARGE_ENTRIES
            is_resting = is_large and time.monotonic() < self._large_due_at.get(share, 0)
            if is_resting or ledger.halted is not None:
                continue
            await self._compare(ledger, self._paced)
            seconds = self._paced.last_seconds
            if seconds < LARGE_SECONDS:
                self._large.discard(name)
                await asyncio.sleep(seconds / share)
            else:
                self._large.add(name)
                rest_from = max(time.monotonic(), self._large_due_at.get(share, 0))
                self._large_due_at[share] = rest_from + seconds / share

    async def _compare(self, ledger: LiveLedger, process: VerifierProcess) -> None:
        """Compare one ledger's projections. A failure holds up no other ledger."""
        name = ledger.name
        open_before = self._divergences.open(name)
        began = datetime.now(UTC)
        try:
            result = await process.run(Job(ledger=name, vkey=ledger.verifier.vkey, only_projections=True))
        except Unavailable as error:
            if not self._failing:
                logger.warning("ledger %s: cannot compare its projections with the log: %s", name, error)
            self._failing.add(name)
            return
        self._failing.discard(name)
        self._divergences.note_compared(name, result.compared, open_before)
        served = [each for each in result.compared if each.in_replica == self._has_replica]
        is_whole = len(served) == len(builds.BUILT_IN_VERSIONS) and all(each.is_sound for each in served)
        size = min(each.size for each in served) if is_whole else 0
        self.record.put(name, LastComparison(began, size, {each.build: each.size for each in served}))

    def _sound_ledgers(self) -> dict[str, LiveLedger]:
        return {each.name: each for each in self._ledgers() if each.loaded and each.halted is None}
