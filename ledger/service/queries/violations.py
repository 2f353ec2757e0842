"""The `violations` report: the flagged and the refused events."""

from datetime import datetime
from functools import partial

from msgspec.structs import replace

from ledger.model.entries import Outcome, decode_entry, time_of
from ledger.model.events import Position
from ledger.model.facts import View
from ledger.model.points import AFTER_ALL, parse_point
from ledger.service.queries import history
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import validate_filters
from ledger.service.restating.timeline import Segment
from ledger.service.restating.viewpoint import Viewpoint
from ledger.timeline.journal import Journal
from ledger.timeline.steps import FIRST, Key, TimedEntry, key_at, microseconds
from ledger.wire.history import Difference, Events, Item
from projections.builtin.history import Footprint


async def violations(
    context: QueryContext,
    *,
    under: str | None = None,
    at: At = None,
    since: datetime | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Events:
    """List the flagged and the refused events up to a point.

    At a position they are as they were logged. Otherwise they come in the order in which they happened,
    with the verdicts that they have in that order.
    """
    validate_filters(context, None, under, None)
    point = parse_point("at", at) if isinstance(at, str) else at
    if isinstance(point, Viewpoint):
        point = point.position if point.time is None else point.time
    until = point if isinstance(point, datetime) else None
    pager = Pager(Position, cursor, limit, "violations", context.ledger.name, under, since, until)
    if isinstance(point, int) or (pager.pin is not None and pager.pin.time is None):
        viewpoint = await context.viewpoint_of_list(pager, point)
        last = viewpoint.position
    else:
        last = context.last_of_list(pager)
        viewpoint = await context.timeline.viewpoint(until or AFTER_ALL, last)
    found: list[Item] = []
    if under is None or context.visibility.reads(under, last):
        filters = history.Filters(subtree=under, since=since, until=until)
        if viewpoint.restated or viewpoint.is_disturbed:
            found = await _as_happened(context, filters, pager.after, last, limit + 1)
        else:
            found = await _as_logged(context, filters, pager.after, last, limit + 1)
    items, next_cursor = pager.page(found, viewpoint.pin, lambda item: item.position)
    return viewpoint.mark(Events(items, next_cursor, last))


async def _as_logged(
    context: QueryContext, filters: history.Filters, after: int | None, last: int, most: int
) -> list[Item]:
    async def first_of(outcome: Outcome) -> list[Item]:
        wanted = replace(filters, outcome=outcome)
        ask = partial(history.events, context, wanted, after=after, before=last + 1, limit=most)
        page = await ask()
        found = page.events
        while page.next is not None and len(found) < most:
            page = await ask(cursor=page.next)
            found += page.events
        return found

    both = [*await first_of("flagged"), *await first_of("refused")]
    return sorted(both, key=lambda item: item.position)[:most]


async def _as_happened(
    context: QueryContext, filters: history.Filters, after: int | None, known_at: int, most: int
) -> list[Item]:
    found: list[Item] = []
    async for segment in context.timeline.segments(max(0, after or 0), known_at):
        wanted = most - len(found)
        if segment.stretch is None:
            found += await _as_logged(
                context, filters, max(after or 0, segment.first - 1), segment.last, wanted
            )
        else:
            found += await _in_stretch(context, filters, segment, after, wanted)
        if len(found) >= most:
            break
    return found


async def _in_stretch(
    context: QueryContext, filters: history.Filters, segment: Segment, after: int | None, most: int
) -> list[Item]:
    until = key_at(filters.until or AFTER_ALL)
    key = FIRST if filters.since is None else (microseconds(filters.since), 0)
    found: list[Item] = []
    while len(found) < most:
        async with context.timeline.open(segment, until) as (folded, journal):
            key = max(key, journal.spool.key_of(after or 0) or FIRST)
            verdict = next((each for each in journal.verdicts(key, until) if each.outcome != "applied"), None)
            if verdict is None:
                break
            key = verdict.time, verdict.position - 1
            steps = journal.spool.steps(key, until, segment.last)
            logged = (decode_entry(step.data) for step in steps)
            await context.visibility.prepare(logged, filter(None, [filters.subtree]))
            found += await folded.ask_base(partial(_items, context, filters, journal, steps, key))
            key = steps[-1].key
    return found[:most]


def _items(
    context: QueryContext,
    filters: history.Filters,
    journal: Journal,
    steps: list[TimedEntry],
    after: Key,
    base: View,
) -> list[Item]:
    """Run steps again, to learn what those among them that are violations changed, and where."""
    history.validate(context, filters, None)
    items = []
    for (_, entry, changes), view in journal.run(base, context.ledger.rules, steps, after):
        if entry.outcome == "applied":
            continue
        footprint = Footprint(entry, changes, view)
        if filters.subtree is not None and not footprint.reaches(filters.subtree, view):
            continue
        for seen in history.visible(
            context.visibility, filters, [replace(entry, effective_at=time_of(entry))]
        ):
            items.append(history.item_of(context.visibility, seen, footprint.difference or Difference()))
    return items
