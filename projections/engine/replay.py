"""The state at any point of a log, from its entries alone: no database, no service and no rules."""

from collections.abc import Iterable, Iterator

from ledger.disk.scratch_state import ScratchState
from ledger.model.entries import Entry, changes_state, decode_entry
from ledger.model.fold import fold
from ledger.model.points import Point
from ledger.model.state import State


def entries_up_to(log: Iterable[bytes], at: Point | None) -> Iterator[Entry]:
    """Decode a log up to a point.

    For a time, it stops before the first state-changing entry that took effect later.
    """
    for data in log:
        entry = decode_entry(data)
        if at is not None and entry.position > 0 and _lies_beyond(entry, at):
            return
        yield entry


def replay(entries: Iterable[Entry]) -> State:
    """Fold entries into the state that they lead to."""
    state = ScratchState()
    for entry in entries:
        fold(state, entry)
    return state


def _lies_beyond(entry: Entry, at: Point) -> bool:
    if isinstance(at, int):
        return entry.position > at
    return changes_state(entry) and entry.effective_at > at
