"""A run of a log's entries, sorted by time on disk."""

from collections.abc import Iterator, Sequence
from math import ceil

from ledger.model.entries import decode_entry, is_bookkeeping
from ledger.model.events import MAX_POSITION
from ledger.timeline.scratch import Scratch
from ledger.timeline.steps import (
    END_LEAD,
    FIRST,
    LAST,
    Commit,
    Key,
    TimedEntry,
    commit_of,
    microseconds,
    place_in_time,
)

READ_ENTRIES = 256

_STEPS = """
    SELECT time, position, data, outcome FROM entries INDEXED BY entries_in_order
    WHERE owner = ? AND (time, position) > (?, ?) AND (time, position) <= (?, ?)
        AND position <= ? AND is_event
    ORDER BY time, position LIMIT ?
"""
_EARLIEST_AFTER = """
    SELECT time, position FROM entries INDEXED BY entries_by_position
    WHERE owner = ? AND position > ? AND is_event ORDER BY time, position LIMIT 1
"""
_KEY = "SELECT time, position FROM entries INDEXED BY entries_by_position WHERE owner = ? AND position = ?"
_WITHIN = """
    SELECT position FROM entries INDEXED BY entries_by_position
    WHERE owner = ? AND position BETWEEN ? AND ? AND time BETWEEN ? AND ? ORDER BY position {} LIMIT ?
"""
_LOGGED_HOURS = """
    SELECT position, effective_at, time, outcome FROM entries INDEXED BY entries_by_position
    WHERE owner = ? AND position > ? AND position <= ? AND is_event ORDER BY position LIMIT ?
"""


class Spool:
    """It holds the entries after position `base`, up to `last`."""

    def __init__(self, scratch: Scratch, base: int) -> None:
        self.scratch = scratch
        self.id = scratch.new_owner()
        self.base = base
        self.last = base
        self._latest = FIRST[0]
        self._failed_batches: set[Commit] = set()
        self._earliest_late: list[Key] = []  # Each late entry that was earlier than all before it.

    def add(self, log: Sequence[bytes]) -> Key:
        """Take in the next entries, and return the earliest key of an event among them."""
        rows = []
        earliest = LAST
        for data in log:
            entry = decode_entry(data)
            time = place_in_time(entry)
            is_event = not is_bookkeeping(entry.event)
            is_late = is_event and time < self._latest
            if is_late and (not self._earliest_late or time < self._earliest_late[-1][0]):
                self._earliest_late.append((time, entry.position))
            if is_event:
                self._latest = max(self._latest, time)
                earliest = min(earliest, (time, entry.position))
            if entry.reason == "aborted":
                self._failed_batches.add(commit_of(entry))
            effective_at = microseconds(entry.effective_at) if entry.late else ceil(time)
            rows.append((self.id, time, entry.position, is_event, entry.outcome, effective_at, data))
        self.scratch.insert("entries", rows)
        self.last += len(rows)
        return earliest

    def steps(self, after: Key, until: Key = LAST, known_at: int = MAX_POSITION) -> list[TimedEntry]:
        """The next few events in order of time, of those up to the position `known_at`."""
        rows = self.scratch.select(_STEPS, self.id, *after, *until, known_at, READ_ENTRIES)
        return [
            TimedEntry(time, position, data, outcome == "refused" and self._is_in_failed_batch(data))
            for time, position, data, outcome in rows
        ]

    def in_order(self, until: Key = LAST) -> Iterator[list[TimedEntry]]:
        """Every event up to a key, a few at a time."""
        after = FIRST
        while steps := self.steps(after, until):
            yield steps
            after = steps[-1].key

    def key_of(self, position: int) -> Key | None:
        key: Key | None = self.scratch.select(_KEY, self.id, position).fetchone()
        return key

    def earliest_after(self, position: int) -> Key | None:
        """The earliest key of an event that arrived after this position."""
        key: Key | None = self.scratch.select(_EARLIEST_AFTER, self.id, position).fetchone()
        return key

    def has_late(self, until: Key, known_at: int) -> bool:
        """Whether a late entry up to the position `known_at` claims a time up to this key."""
        return any(time <= until[0] and position <= known_at for time, position in self._earliest_late)

    def within(self, span: range, since: int, until: int, most: int) -> list[int]:
        """The first positions of `span`, in its order, whose entries happened between two times."""
        low, high = sorted((span[0], span[-1]))
        query = _WITHIN.format("ASC" if span.step > 0 else "DESC")
        rows = self.scratch.select(query, self.id, low, high, since - END_LEAD, until, most)
        return [row[0] for row in rows]

    def as_logged(self, known_at: int) -> Iterator[list[tuple[int, int, int, str]]]:
        """Each event's position, `effective_at`, own time and logged outcome, some at a time."""
        after = self.base
        while rows := self.scratch.select(
            _LOGGED_HOURS, self.id, after, known_at, 16 * READ_ENTRIES
        ).fetchall():
            yield [(position, effective, ceil(time), outcome) for position, effective, time, outcome in rows]
            after = rows[-1][0]

    def _is_in_failed_batch(self, data: bytes) -> bool:
        return bool(self._failed_batches) and commit_of(decode_entry(data)) in self._failed_batches
