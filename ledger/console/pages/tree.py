"""Resources: the tree, a search, and one resource's contents, versions and own rows."""

import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from ledger.console.page_context import PAGE_ROWS, Context, Page, PageContext, Records, signed
from ledger.console.pages.subject import subject
from ledger.model.facts import Row
from ledger.model.names import is_user
from ledger.service.queries import browse
from ledger.service.queries.browse import NodeSummary
from ledger.service.queries.engine.chunked_reader import in_runs
from ledger.service.queries.holders import having

MAX_OPEN_LEVELS = 4

_COLUMNS = ("id", "kind", "name", "container", "owner", "status", "inherit", "open_to")
_Rows = Callable[[PageContext], Awaitable[list[tuple[str, Row]]]]


async def show_tops(visit: PageContext) -> Context:
    found = await browse.tops(visit.reader)
    return await _tree(visit, found.ids) | {"complete": found.complete}


async def show_contents(visit: PageContext) -> Context:
    async def fill() -> Context:
        return await _tree(visit, having(visit.text, await browse.inside(visit.reader, visit.required("id"))))

    return await subject(visit, fill)


async def show_search(visit: PageContext) -> Context:
    found = await browse.search(visit.reader, visit.text) if visit.text.strip() else browse.Matches([])
    sheet = visit.sheet(sorted(found.ids, key=partial(_rank, visit.text.strip())))
    lines = [(0, each) for each in await browse.things(visit.reader, sheet.items)]
    return {"sheet": sheet, "lines": lines, "complete": found.complete}


async def show_versions(visit: PageContext) -> Context:
    async def fill() -> Context:
        sheet = visit.sheet((await browse.versions(visit.reader, visit.required("id")))[::-1])
        positions = (position for each in sheet.items for position in (each.created, each.published))
        return {"sheet": sheet, "entries": await visit.entries(positions)}

    return await subject(visit, fill)


async def show_rows(rows: _Rows, visit: PageContext) -> Context:
    async def fill() -> Context:
        sheet = visit.sheet(await rows(visit))
        return {"sheet": sheet, "entries": await visit.entries(row.changed for _, row in sheet.items)}

    return await subject(visit, fill)


async def table_of_things(ids: Callable[[PageContext], Awaitable[list[str]]], visit: PageContext) -> Records:
    yield [_COLUMNS]
    async for some in in_runs(await ids(visit)):
        yield ([getattr(each, c) for c in _COLUMNS] for each in await browse.things(visit.reader, some))


async def table_of_rows(other: str, rows: _Rows, visit: PageContext) -> Records:
    yield [(other, "allow", "deny", "changed_by", "changed_at", "entry")]
    async for some in in_runs(await rows(visit)):
        entries = await visit.entries(row.changed for _, row in some)
        yield (
            (id, row.allow or None, row.deny or None, *signed(entries.get(row.changed))) for id, row in some
        )


async def _tree(visit: PageContext, ids: Sequence[str]) -> Context:
    """One page of things. As many levels below them are open as fit on the page."""
    reader, sheet = visit.reader, visit.sheet(ids)
    lines = [(0, each) for each in await browse.things(reader, sheet.items)]
    for depth in range(MAX_OPEN_LEVELS):
        if len(lines) + sum(each.inside for level, each in lines if level == depth) > PAGE_ROWS:
            break
        opened: list[tuple[int, NodeSummary]] = []
        for level, each in lines:
            opened.append((level, each))
            if level == depth and each.inside:
                below = await browse.things(reader, await browse.inside(reader, each.id))
                opened += ((depth + 1, child) for child in below)
        lines = opened
    return {"sheet": sheet, "lines": lines}


def _rank(text: str, id: str) -> tuple[bool, bool]:
    """An exact match comes first, and then people."""
    return text.casefold() not in (id.casefold(), id.partition(":")[2].casefold()), not is_user(id)


async def _everything(visit: PageContext) -> list[str]:
    return having(visit.text, await browse.everything(visit.reader, visit.given.get("id")))


async def _matches(visit: PageContext) -> list[str]:
    return (await browse.search(visit.reader, visit.text, seconds=math.inf)).ids


async def _versions(visit: PageContext) -> list[str]:
    return [each.id for each in await browse.versions(visit.reader, visit.required("id"))]


async def _rows_on(visit: PageContext) -> list[tuple[str, Row]]:
    return await browse.rows_on(visit.reader, visit.required("id"))


async def _rows_of(visit: PageContext) -> list[tuple[str, Row]]:
    return await browse.rows_of(visit.reader, visit.required("id"))


PAGES = [
    Page("resources", "resources.html", "page", show_tops, partial(table_of_things, _everything)),
    Page("contents", "contents.html", "id q page", show_contents, partial(table_of_things, _everything)),
    Page("search", "search.html", "q page", show_search, partial(table_of_things, _matches)),
    Page("versions", "versions.html", "id page", show_versions, partial(table_of_things, _versions)),
    Page(
        "acl",
        "rows.html",
        "id page",
        partial(show_rows, _rows_on),
        partial(table_of_rows, "principal", _rows_on),
    ),
    Page(
        "rows",
        "rows.html",
        "id page",
        partial(show_rows, _rows_of),
        partial(table_of_rows, "resource", _rows_of),
    ),
]
