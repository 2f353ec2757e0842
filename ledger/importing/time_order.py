"""Merging the events of several files by time, whichever end each file starts at."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby, pairwise

from ledger.disk.spill import SpillList, spill_sorted
from ledger.importing.context import ParsedEvent
from ledger.importing.diagnostics import Diagnostics
from ledger.model.events import is_creation, subject_of


def merged(files: Iterable[SpillList[ParsedEvent]], diagnostics: Diagnostics) -> Iterator[ParsedEvent]:
    """Yield the events in order of time. One that has no time stays after all that stood before it."""
    events = (parsed for file in files for parsed in _oldest_first(file, diagnostics))
    for is_movable, group in groupby(events, _is_movable):
        yield from spill_sorted(ParsedEvent, group, _time) if is_movable else group  # noqa: B031


def _is_movable(parsed: ParsedEvent) -> bool:
    return parsed.event.occurred_at is not None and not parsed.keeps_place


def _time(parsed: ParsedEvent) -> datetime:
    assert parsed.event.occurred_at is not None
    return parsed.event.occurred_at


def _oldest_first(file: SpillList[ParsedEvent], diagnostics: Diagnostics) -> Iterable[ParsedEvent]:
    """Turn a file round if it is newest first, which settles the order of its rows that share a time.

    A log that is written from the top has those newest first too. A sheet that was sorted by date has not.
    """
    if not all(map(_is_movable, file)):
        return file
    steps = Counter(
        _time(second) < _time(first) for first, second in pairwise(file) if _time(first) != _time(second)
    )
    if steps[True] * 4 <= steps.total() * 3:
        return file
    ties = 0
    downward = 0
    example = None
    heads = (next(parts) for _, parts in groupby(file, _row_of))
    for first, second in pairwise(spill_sorted(ParsedEvent, heads, _tie_of)):
        if _tie_of(first) == _tie_of(second):
            ties += 1
            downward += is_creation(first.event) - is_creation(second.event)
            example = example or first.location
    if downward > 0:
        return file
    if downward == 0:
        doubt = "the file is newest first, so of two changes at one time the lower was taken as the earlier"
        diagnostics.warn(doubt, example, ties)
    return (parsed for _, parts in groupby(reversed(file), _row_of) for parsed in reversed(list(parts)))


def _row_of(parsed: ParsedEvent) -> object:
    """What the parts of one long ACL have in common."""
    return parsed.location


def _tie_of(parsed: ParsedEvent) -> tuple[datetime, str]:
    return _time(parsed), subject_of(parsed.event)
