"""The `public` report: what is open to everyone, or to every user."""

from collections.abc import Collection
from functools import partial

from ledger.model.errors import TooLarge
from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, EVERYONE
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.report import actions_to_report, report_page, scan_each
from ledger.service.queries.engine.scan import ListKey, validate_filters
from ledger.wire.audit import (
    PublicResource,
    PublicResources,
)
from ledger.wire.questions import OpenTo


async def public(
    context: QueryContext,
    *,
    under: str | None = None,
    at: At = None,
    action: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> PublicResources:
    """What is open to `everyone` or to `authenticated`."""
    validate_filters(context, action, under, None)
    rules = context.ledger.rules
    pager = Pager(ListKey, cursor, limit, "public", context.ledger.name, under, action)
    reader = ChunkedReader(context, await context.viewpoint_of_list(pager, at))
    actions = actions_to_report(reader, action)

    def opening(view: View, id: str) -> list[PublicResource]:
        found: dict[OpenTo, list[str]] = {"everyone": [], "authenticated": []}
        for each in actions:
            if (open_to := rules.open_to(view, id, each)) is not None:
                found[open_to].append(each)
        return [PublicResource(id, open_to, names) for open_to, names in found.items() if names]

    scan = partial(scan_each, reader, opening)
    found, next_cursor = await report_page(reader, pager, under, _reached_by_all, scan)
    return reader.at.mark(PublicResources(found, next_cursor, reader.position))


async def _reached_by_all(reader: ChunkedReader, under: str | None) -> Collection[str]:
    try:
        reached = await reader.walk([EVERYONE, AUTHENTICATED], reader.context.ledger.rules.downstream)
    except TooLarge:
        if under is None:
            raise
        return await reader.everything(under)
    return await reader.within(under, reached)
