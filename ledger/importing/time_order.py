"""Merging the events of several files by time, whichever end each file starts at."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby, pairwise

from ledger.importing.context import ParsedEvent
from ledger.importing.diagnostics import Diagnostics
from ledger.model.events import is_creation, subject_of


def merged(files: Iterable[list[ParsedEvent]], diagnostics: Diagnostics) -> Iterator[ParsedEvent]:
    """Yield the events in order of time. One that has no time stays after all that stood before it."""
    events = (parsed for file in files for parsed in _oldest_first(file, diagnostics))
    for is_movable, group in groupby(events, _is_movable):
        run = list(group)
        yield from sorted(run, key=_time) if is_movable else run


def _is_movable(parsed: ParsedEvent) -> bool:
    return parsed.event.occurred_at is not None and not parsed.keeps_place


def _time(parsed: ParsedEvent) -> datetime:
    assert parsed.event.occurred_at is not None
    return parsed.event.occurred_at


def _oldest_first(file: list[ParsedEvent], diagnostics: Diagnostics) -> list[ParsedEvent]:
    """Turn a file round if it is newest first, which settles the order of its rows that share a time.

    A log that is written from the top has those newest first too. A sheet that was sorted by date has not.
    """
    if not all(map(_is_movable, file)):
        return file
    steps = [
        _time(second) < _time(first) for first, second in pairwise(file) if _time(first) != _time(second)
    ]
    if sum(steps) * 4 <= len(steps) * 3:
        return file
    rows = [list(parts) for _, parts in groupby(file, _row_of)]
    ties = [
        (first[0], second[0])
        for _, tied in groupby(sorted(rows, key=_tie_of), _tie_of)
        for first, second in pairwise(tied)
    ]
    downward = sum(is_creation(first.event) - is_creation(second.event) for first, second in ties)
    if downward > 0:
        return file
    if ties and downward == 0:
        doubt = "the file is newest first, so of two changes at one time the lower was taken as the earlier"
        diagnostics.warn(doubt, ties[0][0].location, len(ties))
    return [parsed for parts in reversed(rows) for parsed in parts]


def _row_of(parsed: ParsedEvent) -> object:
    """What the parts of one long ACL have in common: the very location, since JSON may be all one line."""
    return id(parsed.location)


def _tie_of(parts: list[ParsedEvent]) -> tuple[datetime, str]:
    return _time(parts[0]), subject_of(parts[0].event)
