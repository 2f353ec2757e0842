"""The lists of an access review."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from ledger.console.visit import PAGE_ROWS, Context, Page, Records, Visit
from ledger.service.queries import report
from ledger.service.queries.holders import pages

_LISTS: dict[str, tuple[Callable[..., Awaitable[Any]], tuple[str, ...]]] = {
    "public": (report.public, ("resource", "open_to", "actions")),
    "unmanaged": (report.unmanaged, ("resource", "kind", "owner")),
    "holdings": (report.holdings, ("resource", "user", "actions", "route")),
}


async def show(name: str, visit: Visit) -> Context:
    page = await _fetcher(name, visit)(limit=PAGE_ROWS, cursor=visit.given.get("cursor"))
    return {"page": page, "items": getattr(page, name)}


async def table(name: str, visit: Visit) -> Records:
    yield [columns := _LISTS[name][1]]
    async for page in pages(visit.reading, _fetcher(name, visit)):
        yield ([getattr(item, column) for column in columns] for item in getattr(page, name))


def _fetcher(name: str, visit: Visit) -> Callable[..., Awaitable[Any]]:
    fetch = partial(_LISTS[name][0], visit.reading, under=visit.given.get("under"), at=visit.survey.position)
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
