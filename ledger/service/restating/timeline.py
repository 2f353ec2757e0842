"""The past of a `record` ledger as it happened.

Outside its disturbed stretches that is the log, and the projections answer. A stretch is folded in
order of time when a question first needs it, and laid over the last view before it.
"""

import asyncio
import sqlite3
import time
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from functools import partial
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from ledger.model.disorder import Stretch
from ledger.model.errors import LedgerError, Unavailable
from ledger.model.events import MAX_POSITION
from ledger.model.expiry import Unexpired
from ledger.model.facts import View
from ledger.model.points import AFTER_ALL
from ledger.service.live_ledger import LiveLedger
from ledger.service.restating.folded_stretch import FoldedStretch
from ledger.service.restating.viewpoint import Viewpoint
from ledger.store.database import Database
from ledger.timeline.journal import Journal, StoredVerdict, ViewCache
from ledger.timeline.scratch import Scratch
from ledger.timeline.spool import Spool
from ledger.timeline.steps import FIRST, LAST, Key, key_at
from projections.read import times
from projections.read.past import Past

WAIT_SECONDS = 10.0  # After this long a question gets 503, and the work goes on without it.

_T = TypeVar("_T")


class Segment(NamedTuple):
    """The positions from `first` to `last`: a disturbed stretch, or all that lies between two."""

    first: int
    last: int
    stretch: Stretch | None = None


class Timeline:
    """Every question about one ledger's past goes through this."""

    def __init__(self, ledger: LiveLedger, db: Database, past: Past) -> None:
        self._ledger = ledger
        self._db = db
        self._past = past
        self._lock = asyncio.Lock()  # Held to fold or to read any stretch.
        self._scratch: Scratch | None = None
        self._cache = ViewCache()
        self._bases: dict[tuple[datetime, int], int] = {}
        self._folded: dict[int, FoldedStretch] = {}  # By base.
        self._garbage: list[int] = []  # Owners of rows in the scratch database.
        self._unattended: asyncio.Task[None] | None = None
        self._is_discredited = False

    def discredit(self) -> None:
        """Use nothing more that has been worked out so far: it may rest on a false projection."""
        self._bases.clear()
        self._is_discredited = True  # A stretch may be in use, so the next holder of the lock drops them.

    async def viewpoint(self, when: datetime, known_at: int) -> Viewpoint:
        """Find what had happened by a time, going by the entries up to a position."""
        state = self._ledger.state
        may_lack_ends = known_at < state.head.deadline_settled or state.deadlines.first_due(when) is not None
        found = await self._by_the_entries(when, known_at)
        return replace(found, expired_by=when) if may_lack_ends and when != AFTER_ALL else found

    async def _by_the_entries(self, when: datetime, known_at: int) -> Viewpoint:
        position = known_at if when == AFTER_ALL else await self._position_at(when, known_at)
        stretches = self._stretches(known_at)
        count = bisect_right(stretches, when, key=lambda stretch: stretch.since)
        if count == 0:
            return Viewpoint(position, when, known_at)
        stretch = stretches[count - 1]
        if stretch.end is not None and stretch.end <= known_at and when >= (stretch.until or when):
            return Viewpoint(position, when, known_at, restated=True)
        key = key_at(when)
        async with self.open(await self.segment_at(stretch.first, known_at), FIRST) as (_, journal):
            spool = journal.spool

        def had_happened(position: int) -> bool:
            return position <= spool.base or (
                position <= known_at and (spool.key_of(position) or LAST) <= key
            )

        restated = count > 1 or spool.has_late(key, known_at)
        return Viewpoint(position, when, known_at, restated, had_happened=had_happened)

    async def ask(self, at: Viewpoint, question: Callable[[View], _T]) -> _T:
        """Put a question to the ledger at a viewpoint. It may be run several times."""
        if (time := at.expired_by) is not None:
            return await self.ask(replace(at, expired_by=None), lambda view: question(Unexpired(view, time)))
        if at.time is None or not at.is_disturbed:
            return await self.ask_at(at.position, question)
        key = key_at(at.time)
        async with self.open(await self.segment_of(at), key) as (folded, journal):
            return await folded.ask_base(lambda base: question(journal.view(base, key)))

    async def ask_at(self, position: int, question: Callable[[View], _T]) -> _T:
        """Put a question to the log's state just after a position. For the present, memory answers."""
        state = self._ledger.state
        if position >= state.head.changed:
            return await state.ask(question)
        return await self._past.ask(self._ledger.name, position, state.sits_in_owner, question)

    def has_late(self, known_at: int) -> bool:
        """Whether any entry up to this position was late."""
        return bool(self._stretches(known_at))

    async def segment_at(self, position: int, known_at: int) -> Segment:
        """The segment that has this position, in the log up to `known_at`."""
        stretches = self._stretches(known_at)
        index = bisect_left(stretches, position, key=lambda stretch: stretch.end or MAX_POSITION)
        first = (stretches[index - 1].end or 0) + 1 if index else 0
        if index == len(stretches):
            return Segment(first, known_at)
        stretch = stretches[index]
        if (stretch.since, stretch.first) not in self._bases:
            self._bases[stretch.since, stretch.first] = await self._position_at(
                stretch.since, stretch.first - 1
            )
        base = max(first - 1, self._bases[stretch.since, stretch.first])
        if position <= base:
            return Segment(first, base)
        return Segment(base + 1, min(stretch.end or known_at, known_at), stretch)

    async def segment_of(self, at: Viewpoint) -> Segment:
        """The stretch that a disturbed viewpoint lies in."""
        stretches = self._stretches(at.known_at)
        index = bisect_right(stretches, at.time, key=lambda stretch: stretch.since) - 1
        return await self.segment_at(stretches[index].first, at.known_at)

    async def segments(self, first: int, known_at: int) -> AsyncIterator[Segment]:
        """The segments in order, from the one that has the position `first`."""
        while first <= known_at:
            segment = await self.segment_at(first, known_at)
            yield segment
            first = segment.last + 1

    async def disturbed_positions(self, since: datetime, until: datetime, known_at: int) -> range:
        """The positions outside which no late entry has its own time, or its `effective_at`, in a period."""
        stretches = self._stretches(known_at)
        start = bisect_left(stretches, since, key=lambda stretch: stretch.until or AFTER_ALL)
        stop = bisect_right(stretches, until, key=lambda stretch: stretch.since)
        if start >= stop:
            return range(0)
        first = await self.segment_at(stretches[start].first, known_at)
        return range(first.first, min(stretches[stop - 1].end or known_at, known_at) + 1)

    async def changed_verdicts(self, positions: Collection[int], known_at: int) -> dict[int, StoredVerdict]:
        """Those of these entries that are judged otherwise in order of time than they were on arrival."""
        found: dict[int, StoredVerdict] = {}
        rest = sorted(positions) if self._stretches(known_at) else []
        while rest:
            segment = await self.segment_at(rest[0], known_at)
            count = max(1, bisect_right(rest, segment.last))
            if segment.stretch is not None:
                async with self.open(segment, FIRST) as (_, journal):
                    until = max(journal.spool.key_of(position) or FIRST for position in rest[:count])
                async with self.open(segment, until) as (_, journal):
                    found |= {each.position: each for each in journal.changed_verdicts(rest[:count])}
            del rest[:count]
        return found

    @asynccontextmanager
    async def open(self, segment: Segment, until: Key) -> AsyncIterator[tuple[FoldedStretch, Journal]]:
        """Hold a stretch still, folded as far as a key. Raises `Unavailable` if that takes too long."""
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            async with self._locked():
                folded = self._folded_stretch(segment)
                if (journal := await folded.work(segment.last, until)) is not None:
                    yield folded, journal
                    return
            await asyncio.sleep(0)
            if time.monotonic() > deadline:
                if self._unattended is None or self._unattended.done():
                    self._unattended = asyncio.create_task(self._finish(segment, until))
                raise Unavailable(
                    f"ledger {self._ledger.name}: late entries have disturbed positions {segment.first} to "
                    f"{segment.last}, and this node is still putting them in order of time"
                )

    async def close(self) -> None:
        if self._unattended is not None:
            self._unattended.cancel()
            await asyncio.wait([self._unattended])
        self._forget()

    def _stretches(self, known_at: int) -> tuple[Stretch, ...]:
        stretches = self._ledger.state.head.disorder.stretches
        if not stretches or stretches[-1].first <= known_at:
            return stretches
        return stretches[: bisect_right(stretches, known_at, key=lambda stretch: stretch.first)]

    async def _position_at(self, when: datetime, known_at: int) -> int:
        head = self._ledger.state.head
        if when >= head.effective_at and known_at >= head.changed:
            return head.changed
        return await times.position_at(
            self._past.tables, self._ledger.name, when, min(known_at, head.changed)
        )

    def _folded_stretch(self, segment: Segment) -> FoldedStretch:
        scratch = self._scratch = self._scratch or Scratch()
        base = segment.first - 1
        if (folded := self._folded.get(base)) is None:
            read = partial(self._ledger.read_entries, self._db)
            folded = FoldedStretch(self._ledger, Spool(scratch, base), self._cache, read, self.ask_at)
            self._folded[base] = folded
        if segment.last > folded.spool.last:  # It may have taken in later stretches.
            for other in [each for each in self._folded if base < each < segment.last]:
                self._garbage += self._folded.pop(other).owners()
        self._garbage += folded.take_garbage()
        if self._garbage and scratch.purge(self._garbage[-1]):
            self._garbage.pop()
        return folded

    async def _finish(self, segment: Segment, until: Key) -> None:
        with suppress(LedgerError):
            while True:
                async with self._locked():
                    if await self._folded_stretch(segment).work(segment.last, until) is not None:
                        return
                await asyncio.sleep(0)

    @asynccontextmanager
    async def _locked(self) -> AsyncIterator[None]:
        async with self._lock:
            if self._is_discredited:
                self._is_discredited = False
                self._forget()
            try:
                yield
            except sqlite3.Error as error:
                self._forget()
                raise Unavailable(
                    f"ledger {self._ledger.name}: cannot use temporary files: {error}"
                ) from error

    def _forget(self) -> None:
        if self._scratch is not None:
            self._scratch.close()
        self._scratch = None
        self._cache.clear()
        self._folded.clear()
        self._garbage.clear()
