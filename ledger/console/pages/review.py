"""The lists of an access review."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from ledger.console.page_context import PAGE_ROWS, CsvRows, Page, PageContext, TemplateValues
from ledger.service.queries.holders import pages
from ledger.service.queries.holdings import holdings
from ledger.service.queries.public import public
from ledger.service.queries.unmanaged import unmanaged
from ledger.service.queries.violations import violations

_LISTS: dict[str, tuple[Callable[..., Awaitable[Any]], tuple[str, ...]]] = {
    "public": (public, ("resource", "open_to", "actions")),
    "unmanaged": (unmanaged, ("resource", "kind", "owner")),
    "holdings": (holdings, ("resource", "user", "actions", "route")),
    "violations": (
        violations,
        ("position", "effective_at", "outcome", "reason", "type", "actor", "resource", "group", "detail"),
    ),
}


async def show(name: str, ctx: PageContext) -> TemplateValues:
    page = await _fetcher(name, ctx)(limit=PAGE_ROWS, cursor=ctx.parameters.get("cursor"))
    return {"page": page, "items": _items(name, page)}


async def table(name: str, ctx: PageContext) -> CsvRows:
    _, columns = _LISTS[name]
    yield [columns]
    async for page in pages(ctx.query_context, _fetcher(name, ctx)):
        yield ([getattr(item, column) for column in columns] for item in _items(name, page))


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
        "under principal cursor" if name == "holdings" else "under cursor",
        partial(show, name),
        partial(table, name),
    )
    for name in _LISTS
]
