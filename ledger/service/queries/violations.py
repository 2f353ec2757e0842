"""The `violations` report: the flagged and the refused events."""

from datetime import datetime
from functools import partial

from ledger.model.entries import Outcome
from ledger.model.points import parse_point
from ledger.service.queries import history
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import validate_filters
from ledger.wire.history import Events, Item


async def violations(
    context: QueryContext,
    *,
    under: str | None = None,
    at: str | int | None = None,
    since: datetime | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Events:
    """The flagged and the refused events up to a point, in the order of the log."""
    validate_filters(context, None, under, None)
    point = None if at is None else parse_point("at", at)
    until = point if isinstance(point, datetime) else None
    pager = Pager(int, cursor, limit, "violations", context.ledger.name, under, since, until)
    # A time stands for the last change before it, and a refusal may have come after that change.
    position = await context.position_of_list(pager, at if until is None else None)
    if under is not None and not context.visibility.reads(under, position):
        return Events([], None, position)

    async def first_of(outcome: Outcome) -> list[Item]:
        filters = history.Filters(subtree=under, outcome=outcome, since=since, until=until)
        ask = partial(
            history.events, context, filters, after=pager.after, before=position + 1, limit=limit + 1
        )
        page = await ask()
        found = page.events
        while page.next is not None and len(found) <= limit:
            page = await ask(cursor=page.next)
            found += page.events
        return found

    both = sorted([*await first_of("flagged"), *await first_of("refused")], key=lambda item: item.position)
    items, next_cursor = pager.page(both, position, lambda item: item.position)
    return Events(items, next_cursor, position)
