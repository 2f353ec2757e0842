"""The history of a ledger. The projection finds the positions; the entries come from the signed log."""

import time
from collections.abc import AsyncGenerator, Callable
from functools import partial

from msgspec import UNSET
from msgspec.structs import asdict, replace

from ledger.model import names
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Invalid, NotFound, Unavailable
from ledger.model.events import LOGGED_TYPES, ServiceEvent, subject_of, type_of
from ledger.model.points import AFTER_ALL
from ledger.model.state import BEFORE_ALL
from ledger.service.access.visibility import HIDDEN, Visibility
from ledger.service.integrity import proving
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.restating.timeline import Segment
from ledger.service.restating.viewpoint import Pin
from ledger.timeline.steps import FIRST, microseconds
from ledger.wire.history import Difference, Events, Facts, Item, RestatedVerdict
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.read import search
from projections.read.search import Filters

__all__ = ["Filters", "events", "follow", "item_at", "item_of", "validate"]

SEARCH_SECONDS = 3.0  # After this long a page is sent as it is, and its `next` goes on from there.
STREAMED_ITEMS = 100
LISTED_POSITIONS = 8192

_NAME_CHECKS: dict[str, Callable[[str, str], None]] = {
    "resource": names.check_name,
    "subtree": names.check_name,
    "principal": names.check_principal,
    "actor": names.check_actor,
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
    pager = Pager(int, cursor, limit, "events", context.ledger.name, filters, after, before, descending)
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
    next_cursor = None
    while rest:
        items, rest = await _items(context, filters, rest, most)
        found += items
        if len(found) > limit:
            break
        if rest and time.monotonic() > deadline:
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
            if (node := state.node(id)) is not None:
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
            detail = verdict.detail if context.visibility.user is None else None
            item.restated = RestatedVerdict(verdict.outcome, verdict.reason, detail)
    return True


async def _find(
    context: QueryContext, filters: Filters, span: range, most: int
) -> tuple[dict[int, Difference], range]:
    """As `search.find`, but a late entry of a `record` ledger is found by the time at which it happened."""
    ledger, timeline = context.ledger, context.timeline
    find = partial(search.find, context.service.history_db, ledger.name)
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
    seen = (visibility.entry(decode_entry(stored[position])) for position in differences)
    wanted = (entry for entry in seen if entry is not None and filters.late in (None, entry.late))
    items = [item_of(visibility, entry, differences[entry.position]) for entry in wanted]
    if (resource := filters.resource) is not None:
        indirect = [item for item in items if resource not in (item.resource, item.group)]
        if positions := [item.position for item in indirect if differences[item.position].reached]:
            here = await search.differences_at(service.history_db, ledger.name, resource, positions)
            for item in indirect:
                difference = _as_seen(
                    visibility, here.get(item.position, Difference()), resource, item.position
                )
                item.here = None if difference == Difference() else difference
    return items, rest


def item_of(visibility: Visibility, entry: Entry, difference: Difference) -> Item:
    """Present an entry and what it changed, less what the caller may not see of the change."""
    event = entry.event
    if not isinstance(event, ServiceEvent):
        difference = _as_seen(visibility, difference, subject_of(event), entry.position)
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


def _as_seen(visibility: Visibility, difference: Difference, resource: str, position: int) -> Difference:
    if visibility.user is None:
        return difference
    before, after = (
        facts and _facts_as_seen(visibility, facts, resource, position)
        for facts in (difference.before, difference.after)
    )
    return Difference() if before == after else Difference(before=before, after=after)


def _facts_as_seen(visibility: Visibility, facts: Facts, resource: str, position: int) -> Facts:
    if not visibility.reads_acl(resource, position):
        own = UNSET if facts.acl is UNSET else [row for row in facts.acl if row.principal == visibility.user]
        facts = replace(facts, acl=own, more_rows=UNSET, is_member=UNSET)
    if not visibility.reads(resource, position):
        return Facts(acl=facts.acl)
    named = (("parent", facts.parent), ("owner", facts.owner))
    return replace(
        facts, **{field: HIDDEN for field, id in named if id and visibility.name(id, position) is None}
    )
