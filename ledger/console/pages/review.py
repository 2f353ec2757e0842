"""The lists of an access review."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from ledger.console.page_context import PAGE_ROWS, Context, Page, PageContext, Records
from ledger.service.queries.holders import pages
from ledger.service.queries.holdings import holdings
from ledger.service.queries.public import public
from ledger.service.queries.unmanaged import unmanaged

_LISTS: dict[str, tuple[Callable[..., Awaitable[Any]], tuple[str, ...]]] = {
    "public": (public, ("resource", "open_to", "actions")),
    "unmanaged": (unmanaged, ("resource", "kind", "owner")),
    "holdings": (holdings, ("resource", "user", "actions", "route")),
}


async def show(name: str, visit: PageContext) -> Context:
    page = await _fetcher(name, visit)(limit=PAGE_ROWS, cursor=visit.given.get("cursor"))
    return {"page": page, "items": getattr(page, name)}


async def table(name: str, visit: PageContext) -> Records:
    yield [columns := _LISTS[name][1]]
    async for page in pages(visit.context, _fetcher(name, visit)):
        yield ([getattr(item, column) for column in columns] for item in getattr(page, name))


def _fetcher(name: str, visit: PageContext) -> Callable[..., Awaitable[Any]]:
    fetch = partial(_LISTS[name][0], visit.context, under=visit.given.get("under"), at=visit.reader.position)
    return partial(fetch, principal=visit.principal("principal")) if name == "holdings" else fetch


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
