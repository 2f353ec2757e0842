"""The reports that go with an access review."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from operator import attrgetter
from typing import Any

from ledger.console import access_path
from ledger.console.page_context import (
    PAGE_ROWS,
    CsvRows,
    Page,
    PageContext,
    TemplateValues,
    attribution_cells,
)
from ledger.model.facts import View
from ledger.model.names import ANONYMOUS
from ledger.rules.actions import STRANGER
from ledger.service.queries.holders import Explained, pages
from ledger.service.queries.holdings import holdings
from ledger.service.queries.public import public
from ledger.service.queries.totals import count_pairs, total
from ledger.service.queries.unmanaged import unmanaged
from ledger.service.queries.violations import violations
from ledger.wire.audit import Holding, PublicResource

_LISTS: dict[str, tuple[Callable[..., Awaitable[Any]], tuple[str, ...]]] = {
    "public": (public, ("resource", "open_to", "actions")),
    "unmanaged": (unmanaged, ("resource", "kind", "owner")),
    "holdings": (holdings, ("resource", "user", "actions", "route")),
    "violations": (
        violations,
        ("position", "effective_at", "outcome", "reason", "type", "actor", "resource", "group", "detail"),
    ),
}
_GRANT_COLUMNS = ("granted_by", "granted_at", "entry", "added_by", "added_at", "added_entry")


async def show(name: str, ctx: PageContext) -> TemplateValues:
    page = await _fetcher(name, ctx)(limit=PAGE_ROWS, cursor=ctx.parameters.get("cursor"))
    under, principal = ctx.parameters.get("under"), ctx.principal("principal")
    counts = count_pairs(ctx.reader, under, principal) if name == "holdings" else _page_lengths(name, ctx)
    question = name, under, principal, ctx.past is None
    counted = await total(ctx.reader, question, counts, is_patient=bool(ctx.parameters.pop("count", None)))
    return {"page": page, "items": _items(name, page), "total": counted}


async def _page_lengths(name: str, ctx: PageContext) -> AsyncGenerator[int, None]:
    async for page in pages(ctx.query_context, _fetcher(name, ctx)):
        yield len(_items(name, page))


async def table(name: str, ctx: PageContext) -> CsvRows:
    _, columns = _LISTS[name]
    has_grants = name in ("holdings", "public")
    yield [columns + _GRANT_COLUMNS * has_grants]
    async for page in pages(ctx.query_context, _fetcher(name, ctx)):
        items = _items(name, page)
        grants = await _grant_cells(ctx, items) if has_grants else [()] * len(items)
        yield ([*attrgetter(*columns)(item), *cells] for item, cells in zip(items, grants, strict=True))


async def _grant_cells(ctx: PageContext, items: list[Holding | PublicResource]) -> list[tuple[object, ...]]:
    """Say who made each item's grant and when, and who put its user on the route to that grant."""
    rules, visibility = ctx.query_context.ledger.rules, ctx.query_context.visibility

    def positions(view: View, item: Holding | PublicResource) -> tuple[int, int]:
        if isinstance(item, Holding):
            user, steps = item.user, item.because
        else:
            user = ANONYMOUS if item.open_to == "everyone" else STRANGER
            steps = visibility.steps(
                rules.explain(view, user, item.actions[0], item.resource)[1], ctx.reader.at
            )
        explained = Explained(user, item.resource, steps, {})
        link = access_path.first_link(explained)
        return access_path.granted_at(explained) or 0, link.position if link else 0

    found = await ctx.reader.map(positions, items)
    entries = await ctx.entries(position for pair in found for position in pair)
    return [
        attribution_cells(entries.get(grant)) + attribution_cells(entries.get(link)) for grant, link in found
    ]


def _items(name: str, page: Any) -> Any:
    return getattr(page, "events" if name == "violations" else name)


def _fetcher(name: str, ctx: PageContext) -> Callable[..., Awaitable[Any]]:
    # At a position, violations have their logged verdicts. The present has those in order of time.
    at = None if name == "violations" and not ctx.past else ctx.reader.at
    fetch = partial(_LISTS[name][0], ctx.query_context, under=ctx.parameters.get("under"), at=at)
    return partial(fetch, principal=ctx.principal("principal")) if name == "holdings" else fetch


PAGES = [
    Page(
        f"review/{name}",
        "review.html",
        "under principal cursor count" if name == "holdings" else "under cursor count",
        partial(show, name),
        partial(table, name),
    )
    for name in _LISTS
]
