"""What a `record` ledger comes to in order of time, once an import's own events are in it too.

The service works that out after the events have arrived. An import has to know it beforehand.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from itertools import chain

from msgspec.structs import replace

from ledger.disk.scratch_state import ScratchState
from ledger.disk.spill import SpillDict, in_batches
from ledger.importing.dry_run import DryRun
from ledger.model.edit import Edit
from ledger.model.entries import Entry, decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.rules import RuleSet
from ledger.timeline.offline import SPOOLED_AT_ONCE
from ledger.timeline.scratch import Scratch
from ledger.timeline.spool import Spool
from ledger.timeline.steps import LAST, Key, TimedEntry, key_at, restate
from ledger.wire.ledgers import Result, result_of


class Replay:
    """A log sorted by time on disk, to be folded once in that order."""

    def __init__(self, entries: Iterable[bytes], rules: RuleSet) -> None:
        log = iter(entries)
        self.state = ScratchState()
        fold(self.state, decode_entry(next(log)))
        self._rules = rules
        self._spool = Spool(Scratch(), 0)
        for some in in_batches(log, SPOOLED_AT_ONCE):
            self._spool.add(some)

    def steps(self, until: Key = LAST) -> Iterator[TimedEntry]:
        return chain.from_iterable(self._spool.in_order(until))

    def entries(self, until: Key = LAST) -> Iterator[Entry]:
        """Fold the entries, and yield each with the verdict that it gets in this order."""
        for step in self.steps(until):
            self.state.make_room()
            edit = Edit(self.state, 0)
            yield restate(edit, self._rules, step)
            self.state.top.weight += len(edit.changes)

    def state_at(self, until: Key) -> State:
        for _ in self.entries(until):
            pass
        return self.state


class Forecast:
    """A dry run's log and planned entries, in order of time. `read_log` gives the log's first entries."""

    def __init__(self, copy: DryRun, read_log: Callable[[int], Iterator[bytes]]) -> None:
        self._copy = copy
        self._read_log = read_log
        self._faults: Mapping[str, Result] = {}
        self._faults_to = -1
        self.is_rewound = False
        self.has_left_the_log = False  # If so, the copy's verdicts are not those that events get on arrival.

    def replay(self, planned: int | None = None) -> Replay:
        """Begin a replay of the log, with all of the planned entries or only so many."""
        copy = self._copy
        assert copy.rules is not None
        entries = copy.planned.part(0, len(copy.planned) if planned is None else planned)
        return Replay(chain(self._read_log(copy.loaded), (each.data for each in entries)), copy.rules)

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


def faults_in(replay: Replay) -> Mapping[str, Result]:
    """Find the entries that are refused or flagged in order of time, by position."""
    faults: SpillDict[Result] = SpillDict(Result)
    faults.update(
        (str(each.position), result_of(each)) for each in replay.entries() if each.outcome != "applied"
    )
    return faults


def in_order_of_time(arrived: Result, faults: Mapping[str, Result]) -> Result:
    return faults.get(str(arrived.position)) or replace(arrived, outcome="applied", reason=None, detail=None)
