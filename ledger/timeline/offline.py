"""What had happened by a time, from a log's entries alone. It gives the answers that a node gives."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from datetime import datetime
from itertools import islice
from typing import NamedTuple

from ledger.disk.scratch_state import ScratchState
from ledger.disk.spill import in_batches
from ledger.model.disorder import Stretch
from ledger.model.edit import Edit
from ledger.model.entries import changes_state, decode_entry, time_of
from ledger.model.expiry import drop_expired
from ledger.model.fold import fold
from ledger.model.head import Origin
from ledger.model.points import AFTER_ALL
from ledger.model.state import State
from ledger.rules import rules_of
from ledger.timeline.scratch import Scratch
from ledger.timeline.spool import Spool
from ledger.timeline.steps import key_at, restate

SPOOLED_AT_ONCE = 2048

Log = Callable[[], Iterable[bytes]]


class Happened(NamedTuple):
    """The `state` at a time. By order of arrival, the log then stood at `position` and led to `logged`."""

    state: State
    logged: State
    position: int
    restated: bool


def what_happened(log: Log, when: datetime | None) -> Happened:
    """Find the state at a time, or by default the present, even if that still awaits its correction.

    `log` gives the entries from the first. It is called up to three times.
    """
    found = _by_the_entries(log, when)
    if when is not None and when != AFTER_ALL:
        drop_expired(found.state, when)  # The log may end before an end that was due by then.
    return found


def _by_the_entries(log: Log, when: datetime | None) -> Happened:
    present, position = _fold_all(log(), when or AFTER_ALL)
    assert present.origin is not None
    disorder = present.head.disorder
    if when is None and disorder.is_settled:
        return Happened(present, present, present.head.position, restated=False)
    when = when or AFTER_ALL
    if when == AFTER_ALL:
        position = present.head.position
    logged = present
    if position < present.head.changed:
        logged, _ = _fold_all(islice(log(), position + 1), when)
        logged.origin = present.origin  # A right that was added later can be asked about.
    begun = [stretch for stretch in disorder.stretches if stretch.since <= when]
    if not begun or (begun[-1].until is not None and when >= begun[-1].until):
        return Happened(logged, logged, position, restated=bool(begun))
    corrected = (begun[-2].end or 0) if len(begun) > 1 else 0
    state = _fold_stretch(iter(log()), present.origin, corrected, begun[-1], when)
    return Happened(state, logged, position, restated=True)


def _fold_all(log: Iterable[bytes], when: datetime) -> tuple[State, int]:
    """Return the log's state, and the position at which it stood at a time."""
    state = ScratchState()
    position = 0
    for entry in map(decode_entry, log):
        fold(state, entry)
        if changes_state(entry) and entry.effective_at <= when:
            position = entry.position
    return state, position


def _fold_stretch(
    log: Iterator[bytes], origin: Origin, corrected: int, stretch: Stretch, when: datetime
) -> State:
    """Fold the log as far as a stretch, and the stretch in order of time.

    `corrected` is the position at which the stretch before it ended.
    """
    state = ScratchState()
    for data in log:
        entry = decode_entry(data)
        if entry.position > corrected and (entry.position >= stretch.first or time_of(entry) > stretch.since):
            break
        fold(state, entry)
    state.origin = origin
    rules = rules_of(origin)
    rest = islice(log, None if stretch.end is None else stretch.end - entry.position)
    with closing(Scratch()) as scratch:
        spool = Spool(scratch, state.head.position)
        spool.add([data])
        for entries in in_batches(rest, SPOOLED_AT_ONCE):
            spool.add(entries)
        for steps in spool.in_order(key_at(when)):
            edit = Edit(state, state.head.position)
            for step in steps:
                restate(edit, rules, step)
            state.top.weight += len(edit.changes)
            state.make_room()
    return state
