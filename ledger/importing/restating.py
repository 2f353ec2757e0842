"""What a `record` ledger comes to in order of time, once an import's own events are in it too.

The service works that out after the events have arrived. An import has to know it beforehand.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from msgspec.structs import replace

from ledger.importing.dry_run import DryRun
from ledger.model.edit import Edit
from ledger.model.entries import Entry, decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.rules import RuleSet
from ledger.timeline.steps import LAST, Key, key_at, restate, timed
from ledger.wire.ledgers import Result, result_of


class Replay:
    """A log folded in order of time, as far as it has been asked to go."""

    def __init__(self, log: Sequence[bytes], rules: RuleSet) -> None:
        self.state = State()
        fold(self.state, decode_entry(log[0]))
        self.waiting = sorted(timed(log[1:]), reverse=True)
        self._rules = rules

    def entries(self, until: Key = LAST) -> Iterator[Entry]:
        """Fold the next entries, and yield each with the verdict that it gets in this order."""
        while self.waiting and self.waiting[-1].key <= until:
            yield restate(Edit(self.state, 0), self._rules, self.waiting.pop())

    def state_at(self, until: Key) -> State:
        for _ in self.entries(until):
            pass
        return self.state


class Forecast:
    """A dry run's log and planned entries, in order of time. `read_log` gives the log's first entries."""

    def __init__(self, copy: DryRun, read_log: Callable[[int], list[bytes]]) -> None:
        self._copy = copy
        self._read_log = read_log
        self._faults: dict[int, Result] = {}
        self._faults_to = -1
        self.is_rewound = False
        self.has_left_the_log = False  # If so, the copy's verdicts are not those that events get on arrival.

    def replay(self, planned: int | None = None) -> Replay:
        """Begin a replay of the log, with all of the planned entries or only so many."""
        copy = self._copy
        assert copy.rules is not None
        return Replay([*self._read_log(copy.loaded), *copy.planned[:planned]], copy.rules)

    def result(self, arrived: Result) -> Result:
        """Return what an entry comes to, given its result as it arrived."""
        disorder = self._copy.state.head.disorder
        if not disorder.stretches:
            return arrived
        if self._faults_to < max(arrived.position, disorder.last_late):
            self._faults = faults_in(self.replay())
            self._faults_to = self._copy.state.head.position
        return in_order_of_time(arrived, self._faults)

    def settle(self, time: datetime | None) -> bool:
        """Make the copy's state what had happened by a time, or by now. Return whether that is the past."""
        head = self._copy.state.head
        is_past = time is not None and time < head.latest
        if is_past or self.is_rewound or not head.disorder.is_settled:
            self._copy.adopt(self.replay().state_at(LAST if time is None else key_at(time)))
            self.has_left_the_log = True
        self.is_rewound = is_past
        return is_past


def faults_in(replay: Replay) -> dict[int, Result]:
    """Find the entries that are refused or flagged in order of time, by position."""
    return {entry.position: result_of(entry) for entry in replay.entries() if entry.outcome != "applied"}


def in_order_of_time(arrived: Result, faults: dict[int, Result]) -> Result:
    return faults.get(arrived.position) or replace(arrived, outcome="applied", reason=None, detail=None)
