"""The history of a ledger. The projection finds the positions; the entries come from the signed log."""

import time
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from functools import partial

import msgspec
from msgspec.structs import asdict, replace

from ledger.model import names
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Invalid, NotFound, Unavailable
from ledger.model.events import LOGGED_TYPES, Position, ServiceEvent, is_expiry, subject_of, type_of
from ledger.model.facts import View
from ledger.model.points import AFTER_ALL, BEFORE_ALL
from ledger.service.access.visibility import Visibility
from ledger.service.integrity import proving
from ledger.service.queries import entry_filters
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.no_change import mark_unchanged
from ledger.service.restating.timeline import Segment
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.timeline.steps import FIRST, microseconds
from ledger.turns import paced
from ledger.wire.history import Difference, Events, Item, RestatedVerdict
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.read import search
from projections.read.search import Filters

__all__ = ["Filters", "events", "follow", "item_at", "item_of", "validate", "visible"]

SEARCH_SECONDS = 3.0  # After this long a page is sent as it is, and its `next` goes on from there.
PAGE_BYTES = 4 * 1024 * 1024  # Likewise after this much, since an answer is encoded in one go.
STREAMED_ITEMS = 100
LISTED_POSITIONS = 8192

_NAME_CHECKS: dict[str, Callable[[str, str], None]] = {
    "resource": names.check_name,
    "subtree": names.check_name,
    "principal": names.check_principal,
    "actor": names.check_actor,
    "event_id": names.check_name,
    "client": names.check_name,
    "context": names.check_text,
}


async def events(
    context: QueryContext,
    filters: Filters,
    *,
    after: int | None = None,
    before: int | None = None,
    descending: bool = False,
    limit: int = 100,
    cursor: str | None = None,
    fresh: bool = True,
    restate: bool = False,
) -> Events:
    """List a page of the entries that pass the filters.

    `after` and `before` are positions, and are left out themselves, in either order. With `restate`, an
    entry that is judged otherwise in order of time says so.
    """
    first = validate(context, filters, after)
    pager = Pager(Position, cursor, limit, "events", context.ledger.name, filters, after, before, descending)
    position = context.last_of_list(pager)
    if not fresh and cursor is None:
        position = min(position, await _projected(context))
    stop = position + 1 if before is None else min(before, position + 1)
    if pager.after is not None:
        first, stop = (first, min(stop, pager.after)) if descending else (max(first, pager.after + 1), stop)
    rest = range(first, stop)[:: -1 if descending else 1]

    found: list[Item] = []
    deadline = time.monotonic() + SEARCH_SECONDS
    most = limit + 1
    size = 0
    next_cursor = None
    while rest:
        items, rest = await _items(context, filters, rest, most)
        found += items
        if len(found) > limit:
            break
        size += len(msgspec.json.encode(items)) if rest else 0
        if rest and (time.monotonic() > deadline or size > PAGE_BYTES):
            next_cursor = pager.cursor(Pin(position), rest[0] - rest.step)
            break
        most = max(limit + 1 - len(found), STREAMED_ITEMS)
    if next_cursor is None:
        found, next_cursor = pager.page(found, Pin(position), lambda item: item.position)
    answer = Events(found, next_cursor, position)
    if restate:
        answer.pending = not await _restate(context, found, position)
    return answer


async def item_at(context: QueryContext, position: int, *, restate: bool = False) -> Item:
    """The entry at one position. Raises `NotFound` if there is none that the caller may see."""
    if position < context.ledger.size:
        items, _ = await _items(context, Filters(), range(position, position + 1), 1)
        if items and restate and not await _restate(context, items, context.last_known()):
            raise Unavailable("the entry's verdict in order of time is still being worked out")
        if items:
            return items[0]
    raise NotFound(f"there is no entry at {position}", field="position")


async def follow(
    context: QueryContext, filters: Filters, after: int | None
) -> AsyncGenerator[list[Item], None]:
    """Every match, in order and a few at a time, for as long as the token works.

    Nothing is queued: the next few are read when they are asked for, so a slow reader costs no memory.
    """
    ledger = context.ledger
    first = validate(context, filters, after)
    while True:
        await ledger.wait_beyond(first)
        span = range(first, ledger.size)
        items, rest = await _items(context, filters, span, STREAMED_ITEMS)
        first = span.stop - len(rest)
        if items:
            # Another node may have revoked the token just before it logged these.
            await context.service.refresh(context.caller, context.service.system)
            context.service.admit(context.caller, ledger)
            yield items


def validate(context: QueryContext, filters: Filters, after: int | None) -> int:
    """Refuse filters that are malformed or beyond the token. Return the first position that can match."""
    for field, check in _NAME_CHECKS.items():
        if (name := getattr(filters, field)) is not None:
            check(field, name)
    if filters.type is not None and filters.type not in LOGGED_TYPES:
        raise Invalid(f"{names.quoted(filters.type)} is not one of {', '.join(LOGGED_TYPES)}", field="type")
    visibility = context.visibility
    state = context.ledger.state
    first = 0 if after is None else after + 1
    if filters.principal is not None:
        visibility.require_own(filters.principal)
    for field, id in (("resource", filters.resource), ("subtree", filters.subtree)):
        if id is not None and visibility.user is not None:
            visibility.require(id, state.head.position, field)
            if visibility.goes_by_position and (node := state.node(id)) is not None:
                first = max(first, node.created)  # What had this id earlier was something else.
    return first


async def _projected(context: QueryContext) -> int:
    async with builds.read_snapshot(
        context.service.history_db, context.ledger.name, HistoryProjection.name, 0
    ) as (_, build):
        return build.size - 1


async def _restate(context: QueryContext, items: list[Item], known_at: int) -> bool:
    """Give items their verdicts in order of time. Return whether those could be had."""
    try:
        verdicts = await context.timeline.changed_verdicts([item.position for item in items], known_at)
    except Unavailable:
        return False
    for item in items:
        if (verdict := verdicts.get(item.position)) is not None:
            item.restated = RestatedVerdict(verdict.outcome, verdict.reason, verdict.detail)
            if context.visibility.user is not None:  # The reason could say whether something hidden exists.
                is_changed = verdict.outcome != item.outcome
                item.restated = RestatedVerdict(verdict.outcome) if is_changed else None
    return True


async def _find(
    context: QueryContext, filters: Filters, span: range, most: int
) -> tuple[dict[int, Difference], range]:
    """As `search.find`, but a late entry of a `record` ledger is found by the time at which it happened."""
    ledger, timeline = context.ledger, context.timeline
    find = partial(entry_filters.find, context)
    since, until = filters.since or BEFORE_ALL, filters.until or AFTER_ALL
    is_timed = filters.since is not None or filters.until is not None
    if not span or ledger.settings.mode != "record" or not (is_timed or filters.late):
        return await find(filters, span, most)

    # Go no further than to where the log turns from being in order to being disturbed, or back.
    known_at = ledger.state.head.position
    disturbed = await timeline.disturbed_positions(since, until, known_at)
    if span[0] in disturbed:
        segment = await timeline.segment_at(span[0], known_at)
    elif span[0] < disturbed.start:
        segment = Segment(0, disturbed.start - 1)
    else:
        segment = Segment(disturbed.stop, known_at)
    part = span[: segment.last - span[0] + 1 if span.step > 0 else span[0] - segment.first + 1]
    among = None
    if segment.stretch is None and filters.late:
        return {}, span[len(part) :]
    if segment.stretch is not None and is_timed:
        async with timeline.open(segment, FIRST) as (_, journal):
            among = journal.spool.within(part, microseconds(since), microseconds(until), LISTED_POSITIONS)
        if len(among) == LISTED_POSITIONS:
            part = part[: part.index(among[-1]) + 1]
        filters = replace(filters, since=None, until=None)
    found, rest = await find(filters, part, most, among)
    return found, span[len(part) - len(rest) :]


async def _items(context: QueryContext, filters: Filters, span: range, most: int) -> tuple[list[Item], range]:
    service, ledger, visibility = context.service, context.ledger, context.visibility
    differences, rest = await _find(context, filters, span, most)
    if not differences:
        return [], rest
    stored = await proving.entries(service, ledger, differences)
    entries = await context.in_turns(lambda: _first_entries([stored[position] for position in differences]))
    if len(entries) < len(differences):
        rest = span[span.index(entries[-1].position) + 1 :]
    await visibility.prepare(entries, _named_in(filters, differences.values()))
    shown = visible(visibility, filters, paced(entries, 16))
    seen = await context.in_turns(lambda: [entry for entry in shown if entry_filters.passes(filters, entry)])
    here: dict[int, Difference] = {}
    if (resource := filters.resource) is not None:
        indirect = [entry.position for entry in seen if resource != _subject(entry)]
        if positions := [position for position in indirect if differences[position].reached]:
            here = await search.differences_at(service.history_db, ledger.name, resource, positions)
            await visibility.prepare((), _named_in(filters, here.values()))

    def present(entry: Entry, _: View | None = None) -> Item:
        item = item_of(visibility, entry, differences[entry.position])
        if resource is not None and entry.position in here:
            difference = visibility.difference(here[entry.position], resource, entry)
            item.here = None if difference == Difference() else difference
        return item

    if visibility.goes_by_position:
        items = await context.in_turns(lambda: [present(entry) for entry in paced(seen, 16)])
        await mark_unchanged(context, items, differences)
        return items, rest
    items = []
    for entry in seen:  # In a disturbed stretch, the log may have applied it to another life of the id.
        if (await context.timeline.segment_at(entry.position, ledger.size - 1)).stretch is None:
            items.append(present(entry))
        else:
            items.append(await context.ask(Viewpoint(entry.position - 1), partial(present, entry)))
    return items, rest


def _first_entries(stored: list[bytes]) -> list[Entry]:
    """Decode entries until there are enough to fill a page."""
    entries = []
    size = 0
    for data in paced(stored, 8):
        entries.append(decode_entry(data))
        if (size := size + len(data)) > PAGE_BYTES:
            break
    return entries


def visible(visibility: Visibility, filters: Filters, entries: Iterable[Entry]) -> Iterator[Entry]:
    """Yield entries as the caller may see them, less those that an earlier life of a filter's id matched."""
    ids = [id for id in (filters.resource, filters.subtree) if id is not None]
    for entry in entries:
        if (seen := visibility.entry(entry)) is not None and all(visibility.reads(id, entry) for id in ids):
            yield seen


def _named_in(filters: Filters, differences: Iterable[Difference]) -> Iterator[str]:
    yield from filter(None, (filters.resource, filters.subtree))
    for difference in differences:
        for facts in filter(None, (difference.before, difference.after)):
            yield from (id for id in (facts.parent, facts.owner) if isinstance(id, str))


def _subject(entry: Entry) -> str | None:
    event = entry.event
    return subject_of(event) if is_expiry(event) or not isinstance(event, ServiceEvent) else None


def item_of(visibility: Visibility, entry: Entry, difference: Difference) -> Item:
    """Present an entry and what it changed, less what the caller may not see of the change."""
    event = entry.event
    if (subject := _subject(entry)) is not None:
        difference = visibility.difference(difference, subject, entry)
    return Item(
        **asdict(event),
        **asdict(difference),
        type=type_of(event),
        position=entry.position,
        recorded_at=entry.recorded_at,
        effective_at=entry.effective_at,
        client=entry.client,
        client_id=entry.client_id,
        outcome=entry.outcome,
        reason=entry.reason,
        detail=entry.detail,
        late=entry.late,
    )
