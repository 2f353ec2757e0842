"""The history of a ledger. The projection finds the positions; the entries come from the signed log."""

import time
from collections.abc import AsyncGenerator, Callable
from datetime import datetime

from msgspec import UNSET
from msgspec.structs import asdict, replace

from ledger.model import names
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Invalid, NotFound, TooLarge
from ledger.model.events import LOGGED_TYPES, ServiceEvent, subject_of, type_of
from ledger.model.state import BEFORE_ALL
from ledger.service.access.visibility import HIDDEN, Visibility
from ledger.service.integrity import proving
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.wire.history import Activity, Difference, Events, Facts, Item, TimeStep
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.read import search, times
from projections.read.search import AFTER_ALL, Filters

__all__ = ["Filters", "activity", "events", "follow", "item_at", "item_of", "validate"]

SEARCH_SECONDS = 3.0  # After this long a page is sent as it is, and its `next` goes on from there.
STREAMED_ITEMS = 100
MAX_BUCKETS = 10_000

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
) -> Events:
    """List a page of the entries that pass the filters.

    `after` and `before` are positions, and are left out themselves, in either order.
    """
    first = validate(context, filters, after)
    pager = Pager(int, cursor, limit, "events", context.ledger.name, filters, after, before, descending)
    position = await context.position_of_list(pager, None)
    if not fresh and cursor is None:
        position = min(position, await _projected(context))
    stop = position + 1 if before is None else min(before, position + 1)
    if pager.after is not None:
        first, stop = (first, min(stop, pager.after)) if descending else (max(first, pager.after + 1), stop)
    rest = range(first, stop)[:: -1 if descending else 1]

    found: list[Item] = []
    deadline = time.monotonic() + SEARCH_SECONDS
    most = limit + 1
    while rest:
        items, rest = await _items(context, filters, rest, most)
        found += items
        if len(found) > limit:
            break
        if rest and time.monotonic() > deadline:
            return Events(found, pager.cursor(position, rest[0] - rest.step), position)
        most = max(limit + 1 - len(found), STREAMED_ITEMS)
    page, next_cursor = pager.page(found, position, lambda item: item.position)
    return Events(page, next_cursor, position)


async def item_at(context: QueryContext, position: int) -> Item:
    """The entry at one position. Raises `NotFound` if there is none that the caller may see."""
    if position < context.ledger.size:
        items, _ = await _items(context, Filters(), range(position, position + 1), 1)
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


async def activity(
    context: QueryContext, step: TimeStep, since: datetime | None = None, until: datetime | None = None
) -> Activity:
    """Count the entries of each outcome, for each step of time."""
    context.visibility.require_everything()
    ledger = context.ledger
    buckets = await times.activity(
        context.service.history_db,
        ledger.name,
        position=ledger.size - 1,
        step=step,
        since=since or BEFORE_ALL,
        until=until or AFTER_ALL,
        most=MAX_BUCKETS + 1,
    )
    if len(buckets) > MAX_BUCKETS:
        raise TooLarge(
            f"gives over {MAX_BUCKETS:,} buckets; take a longer step or a shorter period", field="step"
        )
    return Activity(step, buckets)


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


async def _items(context: QueryContext, filters: Filters, span: range, most: int) -> tuple[list[Item], range]:
    service, ledger, visibility = context.service, context.ledger, context.visibility
    differences, rest = await search.find(service.history_db, ledger.name, filters, span, most)
    if not differences:
        return [], rest
    stored = await proving.entries(service, ledger, differences)
    seen = (visibility.entry(decode_entry(stored[position])) for position in differences)
    items = [item_of(visibility, entry, differences[entry.position]) for entry in seen if entry is not None]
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
