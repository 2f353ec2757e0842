"""The recent end of a timeline, kept in memory so that a late entry costs only the entries it overtook.

While entries come in order, each commit's changes are merely kept. For a late entry they are undone,
on a `Drift` over the ledger's state, back to its time. The entries since are then judged again in
order. What is left in the drift is what a correction has to set.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from msgspec import Struct

from ledger.model.changes import Change
from ledger.model.edit import Edit
from ledger.model.head import Head
from ledger.model.overlay import OverlayEdit
from ledger.model.state import State
from ledger.rules import RuleSet
from ledger.timeline.drift import Drift
from ledger.timeline.steps import TimedEntry, microseconds, restate, timed
from ledger.turns import paced, paced_sort

# A window's capacity counts entries and their changes. An ordinary entry comes to five.
FIRST_CAPACITY = 100_000
MAX_CAPACITY = 1_600_000
MAX_WAITING_ENTRIES = 300_000
BLOCK_ENTRIES = 256
HELD_AT_ONCE = 2000  # The changes of a larger commit are left for whoever next uses the drift.


class _Block(Struct):
    """Entries that follow one another in time, and what they changed. One of the two lists holds them."""

    latest: float
    changes: Sequence[Change]
    refusals: int
    logged: Sequence[bytes] = ()
    steps: Sequence[TimedEntry] = ()

    @property
    def weight(self) -> int:
        return len(self.changes) + len(self.logged) + len(self.steps)


class Window:
    """It begins at the state's present, which it takes to be right."""

    def __init__(self, state: State, capacity: int = FIRST_CAPACITY) -> None:
        self.capacity = capacity
        self.refusals = state.head.refusals
        self.sorted_to = state.head.position  # Every entry up to here has been given its place.
        self.first_misplaced: int | None = None  # An entry that was too late for its place.
        self.is_lost = False  # If so, it holds nothing, and only a replay of the log tells what happened.
        self.is_busy = False
        self._state = state
        self._drift = Drift(state)
        self._unheld: list[Sequence[Change]] = []
        self._blocks: deque[_Block] = deque()
        self._weight = 0
        self._floor: float = microseconds(state.head.latest)  # Nothing can be put before this time.
        self._waiting: list[TimedEntry] = []

    @property
    def drift(self) -> Drift:
        self._hold_still()
        return self._drift

    @property
    def is_idle(self) -> bool:
        """Whether the state is what happened, with no work left."""
        return not (self.is_lost or self.is_busy or self._waiting or self._unheld or self._drift.patches)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def can_place_all(self) -> bool:
        """Whether it reaches back far enough for every late entry so far."""
        is_whole = not self.is_lost and self.first_misplaced is None
        return is_whole and all(step.time >= self._floor for step in self._waiting)

    def follow(self, entries: Sequence[bytes], changes: Sequence[Change], before: Head) -> None:
        """Take note of whole commits that have just moved the state on from `before`."""
        head = self._state.head
        if before.position < 0:  # A ledger's creation is no event, so it cannot be undone and judged again.
            self.begin_at(head)
            self.sorted_to = head.position
            self.is_lost = not head.disorder.is_settled
        elif head.disorder is before.disorder and self.is_idle:
            self.keep_logged(entries, changes, before, head)
            self.sorted_to = head.position
        elif len(self._waiting) + len(entries) > MAX_WAITING_ENTRIES:
            self.lose()
        elif not self.is_lost:
            self._unheld.append(changes)
            if len(self._unheld) == 1 and len(changes) <= HELD_AT_ONCE:
                self._hold_still()
            self._waiting += timed(entries)

    def lose(self) -> None:
        self.is_lost = True
        self._drift = Drift(self._state)
        self._unheld = []
        self._waiting = []
        self.begin_at(self._state.head)

    def sort(self, rules: RuleSet) -> Iterator[None]:
        """Give the waiting entries their places. It pauses after each block, when more may arrive."""
        self.is_busy = True
        self._hold_still()
        position = self._state.head.position
        steps: list[TimedEntry] = []
        too_late: list[TimedEntry] = []
        for step in paced(self._waiting):  # An end must stay behind its grant, or a correction would undo it.
            (too_late if step.time < self._floor or (too_late and step.is_end) else steps).append(step)
        self._waiting = []
        earliest = min((step.time for step in steps), default=None)
        while earliest is not None and self._blocks and self._blocks[-1].latest > earliest:
            steps += self._undo_last_block()
            yield
        steps = paced_sort(steps)
        steps += too_late
        if too_late and self.first_misplaced is None:
            self.first_misplaced = too_late[0].position
        for start in range(0, len(steps), BLOCK_ENTRIES):
            self.keep_restated(OverlayEdit(self.drift), rules, steps[start : start + BLOCK_ENTRIES])
            yield
        self.sorted_to = position
        self.is_busy = False

    @contextmanager
    def with_waiting(self, rules: RuleSet) -> Iterator[int]:
        """Apply the waiting entries as they arrived, for the length of the block. Gives the refusals then."""
        edit = OverlayEdit(self.drift)
        try:
            yield self.refusals + _restate_all(edit, rules, self._waiting)
        finally:
            self.drift.undo(edit.changes)

    # These three also fill a window from a replay of the log.

    def begin_at(self, head: Head) -> None:
        """Forget every block. The next one follows this head."""
        self._blocks.clear()
        self._weight = 0
        self._floor = microseconds(head.latest)
        self.refusals = head.refusals

    def keep_logged(
        self, entries: Sequence[bytes], changes: Sequence[Change], before: Head, after: Head
    ) -> None:
        """Add commits that were in order, with the changes that the fold made."""
        self._keep(_Block(microseconds(after.latest), changes, after.refusals - before.refusals, entries))

    def keep_restated(self, edit: Edit, rules: RuleSet, steps: Sequence[TimedEntry]) -> None:
        """Judge and fold the next entries in order of time, and add them."""
        refusals = _restate_all(edit, rules, steps)
        earlier = self._blocks[-1].latest if self._blocks else self._floor
        latest = max(earlier, *(step.time for step in steps))
        self._keep(_Block(latest, edit.changes, refusals, steps=steps))

    def _hold_still(self) -> None:
        if unheld := self._unheld:
            self._unheld = []
            try:
                self._drift.hold_still(chain.from_iterable(unheld))
            except BaseException:
                self.lose()
                raise

    def _keep(self, block: _Block) -> None:
        self._blocks.append(block)
        self._weight += block.weight
        self.refusals += block.refusals
        while self._weight > self.capacity:
            oldest = self._blocks.popleft()
            self._weight -= oldest.weight
            self._floor = oldest.latest

    def _undo_last_block(self) -> Sequence[TimedEntry]:
        block = self._blocks.pop()
        self._weight -= block.weight
        self.refusals -= block.refusals
        self.drift.undo(block.changes)
        return block.steps or timed(block.logged)


def _restate_all(edit: Edit, rules: RuleSet, steps: Sequence[TimedEntry]) -> int:
    """Return how many are refused."""
    return sum(restate(edit, rules, step).outcome == "refused" for step in steps)
