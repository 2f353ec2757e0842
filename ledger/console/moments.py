"""Points in time, as people type them and as pages show them. Everything is in UTC."""

from datetime import UTC, datetime, time
from typing import NamedTuple

from ledger.model.points import DATE, just_before, parse_point, typed_time
from ledger.service.queries import browse
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.viewpoint import Viewpoint
from ledger.store import clock


class Moment(NamedTuple):
    """A point in the past. One that was given as a position has its entry's `time`, if that may be seen.

    With a `known_at` alone it has no time, and stands for all that had happened by those entries.
    """

    viewpoint: Viewpoint
    time: datetime | None
    is_entry: bool
    starts: datetime | None = None  # The day that it comes just before, if it was given as that.

    @property
    def position(self) -> int:
        return self.viewpoint.position

    def __str__(self) -> str:
        if not self.is_entry and self.time is None:
            return f"all that had happened by entry {self.viewpoint.known_at:,}"
        if self.is_entry or self.time is None:
            return f"just after entry {self.position:,}" + (f", {minute(self.time)}" if self.time else "")
        if self.starts is not None:
            return f"the start of {day(self.starts)}"
        return f"the end of {day(self.time)}" if self.time.time() == time.max else minute(self.time)


async def moment(
    context: QueryContext, field: str, text: str | None, *, start: bool = False
) -> Moment | None:
    """Parse a position, a date or a time. A time that is yet to come is the present: None.

    A date means its end, or with `start` the moment before it began.
    """
    if text is None or not (text := text.strip()):
        return None
    if (number := text.removeprefix("#").replace(",", "")).isdecimal():
        parse_point(field, number)
        viewpoint = await context.viewpoint(number, field)
        position = viewpoint.position
        entry = (await browse.entries(context, [position])).get(position)
        return Moment(viewpoint, entry.effective_at if entry and position else None, is_entry=True)
    when = typed_time(field, text, start=start, expected="an entry's number, a date")
    if when >= clock.now():
        return None
    starts = None
    if start and DATE.fullmatch(text):
        starts = when
        when = just_before(when)
    return Moment(await context.viewpoint(when, field), when, is_entry=False, starts=starts)


def as_typed(when: datetime) -> str:
    """Format a time for a form. The start or the end of a day is just its date."""
    return when.date().isoformat() if when.time() in (time.min, time.max) else when.isoformat()[:-6] + "Z"


def day(when: datetime) -> str:
    return f"{when.day} {when:%b} {when.year}"


def minute(when: datetime) -> str:
    return f"{day(when)} {when:%H:%M}"


def ago(when: datetime) -> str:
    seconds = int((datetime.now(UTC) - when).total_seconds())
    for unit, length in (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)):
        if seconds >= 2 * length:
            return f"{seconds // length:,} {unit}s ago"
    return "just now"
