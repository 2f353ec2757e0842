"""Putting the present of a `record` ledger right after late entries, by logging a correction.

Every node works out what happened for itself, from verified entries alone: a correction is signed, so
no projection has a say in it. It is composed under the ledger's lock against the state of that moment.
So of two nodes the second finds nothing left to log, and a node that dies leaves the work to any other.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import aclosing, closing
from functools import partial

import msgspec

from ledger.model.corrections import Fact
from ledger.model.entries import MAX_ENTRY_BYTES, Effect
from ledger.model.errors import LedgerError
from ledger.model.events import LedgerRestated, LoggedEvent
from ledger.model.names import SYSTEM
from ledger.model.state import State
from ledger.model.verdicts import Verdict
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Composition
from ledger.service.live_ledger import LiveLedger
from ledger.service.restating.replay import replay_into
from ledger.service.sequencer import Sequencer
from ledger.service.upgrade import Upgrade
from ledger.store.database import Database
from ledger.timeline.scratch import Scratch
from ledger.timeline.window import MAX_CAPACITY, Window
from ledger.turns import in_turns, paced

logger = logging.getLogger(__name__)

GATHER_SECONDS = 0.05  # Before each round, so that late entries which come together are corrected together.
REST_SECONDS = 0.2  # After a correction.
RETRY_SECONDS = 1.0
SORT_SECONDS = 0.1  # At a stretch. The ledger's own appends wait meanwhile.
# A replay of the log waits until late entries pause for this long, but for no longer than that.
LULL_SECONDS, MAX_LULL_WAIT_SECONDS = 0.5, 30.0
# Late entries that change nothing get a correction too, to end their stretch, but only after this much.
CLOSE_SECONDS, CLOSE_ENTRIES = 60.0, 5000
MAX_UNSORTED_ENTRIES = 10_000  # So many may have arrived between the sorting and the lock.
_FACT_BYTES = MAX_ENTRY_BYTES - 4096  # The rest is for the event.


class Corrector:
    """It has a task only while its ledger has late entries that no correction accounts for."""

    def __init__(
        self,
        ledger: LiveLedger,
        db: Database,
        upgrade: Upgrade,
        sequencer: Sequencer,
    ) -> None:
        self._ledger = ledger
        self._db = db
        self._upgrade = upgrade
        self._sequencer = sequencer
        self._task: asyncio.Task[None] | None = None
        self._close_at = 0.0
        self._replay_seconds = 0.0

    def wake(self) -> None:
        if self._task is None and self._has_work():
            self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if (task := self._task) is not None:
            task.cancel()
            await asyncio.wait([task])

    def _has_work(self) -> bool:
        ledger = self._ledger
        return ledger.halted is None and not (ledger.state.head.disorder.is_settled and ledger.window.is_idle)

    async def _run(self) -> None:
        self._close_at = time.monotonic() + CLOSE_SECONDS
        failure = None
        try:
            while self._has_work():
                await asyncio.sleep(GATHER_SECONDS)
                try:
                    await self._round()
                    failure = None
                except Exception as error:
                    if failure != str(error):
                        failure = str(error)
                        unexpected = not isinstance(error, LedgerError)
                        logger.warning(
                            "ledger %s: cannot correct it yet: %s",
                            self._ledger.name,
                            error,
                            exc_info=unexpected,
                        )
                    if self._ledger.window.is_busy:  # It failed half way.
                        self._ledger.window.lose()
                    await asyncio.sleep(RETRY_SECONDS)
        finally:
            self._task = None

    async def _round(self) -> None:
        ledger = self._ledger
        if not ledger.loaded:
            return
        if not ledger.window.can_place_all():
            ledger.window.lose()
            await self._replay_in_a_lull()
        window = ledger.window
        sort_some = partial(_sort_some, window, window.sort(ledger.rules))
        while await self._holding_still(sort_some):
            await asyncio.sleep(0)
        if ledger.state.head.disorder.is_settled:
            if (
                window.is_lost
                or window.first_misplaced is not None
                or (window.drift.patches and not window.waiting)
            ):
                ledger.reset_window()  # Another node has had the last word.
        elif await self._holding_still(partial(self._is_due, window)) and self._upgrade.is_complete:
            correction = Composition(self._compose, OPERATOR.name)
            if await self._sequencer.submit(correction):
                self._close_at = time.monotonic() + CLOSE_SECONDS
                await asyncio.sleep(REST_SECONDS)

    async def _holding_still(self, work: Callable[[], bool]) -> bool:
        """Work on the window in turns with other requests. The state below it must not move meanwhile."""
        async with self._ledger.advancing:
            return await in_turns(work)

    def _is_due(self, window: Window) -> bool:
        ledger = self._ledger
        head = ledger.state.head
        if window.is_lost or head.disorder.is_settled or window.waiting > MAX_UNSORTED_ENTRIES:
            return False
        with window.with_waiting(ledger.rules) as refusals:
            if window.drift.matters() or refusals != head.refusals:
                return True
        ledger.found_right_to = _known_at(window, ledger.state)
        is_long = head.position - head.disorder.uncorrected[0] > CLOSE_ENTRIES
        return is_long or time.monotonic() > self._close_at

    def _compose(self, state: State) -> list[tuple[LoggedEvent, Verdict]]:
        """Called under the ledger's lock. What arrived since the sorting is taken in its order of arrival."""
        window, disorder = self._ledger.window, state.head.disorder
        known_at = _known_at(window, state)
        is_stale = window.is_lost or window.is_busy or window.waiting > MAX_UNSORTED_ENTRIES
        late = tuple(position for position in disorder.uncorrected if position <= known_at)
        if is_stale or not late:  # Another node has accounted for all that this one has sorted.
            return []
        with window.with_waiting(self._ledger.rules) as refusals:
            parts = list(_in_parts(window.drift.facts()))
        return [
            (
                LedgerRestated(
                    actor=SYSTEM,
                    known_at=known_at,
                    late_entries=late,
                    refusals=refusals,
                    continued=number < len(parts),
                ),
                Verdict("applied", effect=Effect(facts=facts) if facts else None),
            )
            for number, facts in enumerate(parts, 1)
        ]

    async def _replay_in_a_lull(self) -> None:
        state = self._ledger.state
        deadline = time.monotonic() + max(MAX_LULL_WAIT_SECONDS, self._replay_seconds)
        last_late = None
        while last_late != state.head.disorder.last_late and time.monotonic() < deadline:
            last_late = state.head.disorder.last_late
            await asyncio.sleep(LULL_SECONDS)
        if state.head.disorder.is_settled:
            return
        began = time.monotonic()
        window = self._ledger.window = Window(state, min(2 * self._ledger.window.capacity, MAX_CAPACITY))
        window.is_busy = True
        with closing(Scratch()) as scratch:
            async with aclosing(replay_into(window, self._ledger, self._db, scratch)) as steps:
                async for _ in steps:
                    await asyncio.sleep(0)
                    if window.is_lost or state.head.disorder.is_settled:
                        window.lose()
                        break
        window.is_busy = False
        self._replay_seconds = time.monotonic() - began


def _sort_some(window: Window, blocks: Iterator[None]) -> bool:
    """Go on sorting for a while, and return whether there is more to do."""
    deadline = time.monotonic() + SORT_SECONDS
    return not window.is_lost and any(time.monotonic() > deadline for _ in blocks)


def _known_at(window: Window, state: State) -> int:
    """The position up to which the window, with its waiting entries as they arrived, is exactly right."""
    if window.first_misplaced is not None:
        return window.first_misplaced - 1
    return state.head.position if state.head.disorder.last_late <= window.sorted_to else window.sorted_to


def _in_parts(facts: Iterable[Fact]) -> Iterator[tuple[Fact, ...]]:
    """At least one part, and each small enough for an entry."""
    part: list[Fact] = []
    size = 0
    for fact in paced(facts):
        length = len(msgspec.json.encode(fact)) + 1
        if part and size + length > _FACT_BYTES:
            yield tuple(part)
            part, size = [], 0
        part.append(fact)
        size += length
    yield tuple(part)
