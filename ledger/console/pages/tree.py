"""Resources: the tree, a search, and one resource's contents, versions and own rows."""

import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import compress
from typing import cast

from ledger.console.access_path import last_to_happen
from ledger.console.page_context import (
    PAGE_ROWS,
    CsvRows,
    Page,
    PageContext,
    TemplateValues,
    attribution_cells,
)
from ledger.console.pages.subject import subject
from ledger.model.entries import Entry, Status
from ledger.model.facts import Row, View
from ledger.model.names import is_user
from ledger.service.queries import browse
from ledger.service.queries.browse import NodeSummary
from ledger.service.queries.engine.chunked_reader import in_chunks, in_order
from ledger.service.queries.holders import ids_containing
from ledger.turns import in_turns, paced, paced_sort
from ledger.wire.shown_rows import shown_row

MAX_OPEN_LEVELS = 4

_COLUMNS = ("id", "kind", "name", "container", "owner", "status", "inherit", "open_to")
_DELETED_USER = NodeSummary("", "user", None, None, None, cast(Status, "deleted"), True, None, 0, 0, None)
_Rows = Callable[[PageContext], Awaitable[list[tuple[str, Row]]]]


async def show_roots(ctx: PageContext) -> TemplateValues:
    found = await browse.roots(ctx.reader)
    return await _tree(ctx, found.ids) | {"complete": found.complete}


async def show_contents(ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        return await _tree(ctx, await _containing(ctx, await browse.children(ctx.reader, ctx.required("id"))))

    return await subject(ctx, fill)


async def show_search(ctx: PageContext) -> TemplateValues:
    found = await browse.search(ctx.reader, ctx.text) if ctx.text.strip() else browse.Matches([])
    ids = [*found.ids, *await _deleted_users(ctx)]
    ranked = ((_rank(ctx.text.strip(), id), index, id) for index, id in enumerate(paced(ids)))
    listing = ctx.paginate(await in_turns(lambda: [id for _, _, id in paced(paced_sort(ranked))]))
    lines = [(0, each) for each in await _summaries(ctx, listing.items)]
    return {"listing": listing, "lines": lines, "complete": found.complete}


async def show_versions(ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        listing = ctx.paginate((await browse.versions(ctx.reader, ctx.required("id")))[::-1])
        positions = (position for each in listing.items for position in (each.created, each.published))
        return {"listing": listing, "entries": await ctx.entries(positions)}

    return await subject(ctx, fill)


async def show_rows(rows: _Rows, ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        listing = ctx.paginate(await rows(ctx))
        return {"listing": listing, "entries": await _last_changes(ctx, listing.items)}

    return await subject(ctx, fill)


async def table_of_nodes(ids: Callable[[PageContext], Awaitable[list[str]]], ctx: PageContext) -> CsvRows:
    yield [_COLUMNS]
    async for some in in_chunks(await ids(ctx)):
        yield ([getattr(each, column) for column in _COLUMNS] for each in await _summaries(ctx, some))


async def table_of_rows(other: str, rows: _Rows, ctx: PageContext) -> CsvRows:
    yield [(other, "allow", "deny", "changed_by", "changed_at", "entry", "expires_at")]
    async for some in in_chunks(await rows(ctx)):
        entries = await _last_changes(ctx, some)
        yield (
            (
                id,
                row.allow or None,
                row.deny or None,
                *attribution_cells(entries[row]),
                shown_row(id, row).expires_at,
            )
            for id, row in some
        )


async def _last_changes(ctx: PageContext, rows: Sequence[tuple[str, Row]]) -> dict[Row, Entry | None]:
    """Find the entry that last changed each row. For a correction, take the last that set a right there."""
    changes = {row.changed for _, row in rows}
    corrections = await browse.corrections(ctx.query_context, changes) if ctx.has_late else set()
    causes = {
        row: [*map(row.since, row.allow + row.deny)] if row.changed in corrections else [row.changed]
        for _, row in rows
    }
    entries = await ctx.entries(position for positions in causes.values() for position in positions)
    return {row: last_to_happen(entries, positions) for row, positions in causes.items()}


async def _tree(ctx: PageContext, ids: Sequence[str]) -> TemplateValues:
    """Fill one page of the tree, with as many levels open as fit on it."""
    reader = ctx.reader
    listing = ctx.paginate(ids)
    lines = [(0, each) for each in await browse.summaries(reader, listing.items)]
    for depth in range(MAX_OPEN_LEVELS):
        if len(lines) + sum(each.child_count for level, each in lines if level == depth) > PAGE_ROWS:
            break
        opened: list[tuple[int, NodeSummary]] = []
        for level, each in lines:
            opened.append((level, each))
            if level == depth and each.child_count:
                below = await browse.summaries(reader, await browse.children(reader, each.id))
                opened += ((depth + 1, child) for child in below)
        lines = opened
    return {"listing": listing, "lines": lines}


def _rank(text: str, id: str) -> tuple[bool, bool]:
    """Order search results: an exact match comes first, and then people."""
    return text.casefold() not in (id.casefold(), id.partition(":")[2].casefold()), not is_user(id)


async def _everything(ctx: PageContext) -> list[str]:
    return await _containing(ctx, await browse.everything(ctx.reader, ctx.parameters.get("id")))


async def _containing(ctx: PageContext, ids: list[str]) -> list[str]:
    return [id async for some in in_chunks(ids) for id in ids_containing(ctx.reader, ctx.text, some)]


async def _matches(ctx: PageContext) -> list[str]:
    return [*(await browse.search(ctx.reader, ctx.text, seconds=math.inf)).ids, *await _deleted_users(ctx)]


async def _deleted_users(ctx: PageContext) -> list[str]:
    """Search among the users who are gone by the page's time. A bound token is told of none."""
    if ctx.user is not None or not (words := ctx.text.casefold().split()):
        return []
    reader = ctx.reader
    departures = ctx.query_context.ledger.state.departures

    def is_found(view: View, id: str) -> bool:
        texts = " ".join((id, *ctx.phonebook.texts_of(id))).casefold()
        is_match = all(word in texts for word in words)
        return is_match and reader.at.includes(departures[id].happened) and view.node(id) is None

    ids = await in_order(list(departures))
    return list(compress(ids, await reader.map(is_found, ids)))


async def _summaries(ctx: PageContext, ids: Sequence[str]) -> list[NodeSummary]:
    """Describe what exists, and the deleted users that a search has found."""
    found = {each.id: each for each in await browse.summaries(ctx.reader, ids)}
    is_searched = ctx.path == "search" and ctx.user is None
    return [found.get(id) or _DELETED_USER._replace(id=id) for id in ids if id in found or is_searched]


async def _versions(ctx: PageContext) -> list[str]:
    return [each.id for each in await browse.versions(ctx.reader, ctx.required("id"))]


async def _rows_on(ctx: PageContext) -> list[tuple[str, Row]]:
    return await browse.rows_on(ctx.reader, ctx.required("id"))


async def _rows_of(ctx: PageContext) -> list[tuple[str, Row]]:
    return await browse.rows_of(ctx.reader, ctx.required("id"))


PAGES = [
    Page("resources", "resources.html", "page", show_roots, partial(table_of_nodes, _everything)),
    Page("contents", "contents.html", "id q page", show_contents, partial(table_of_nodes, _everything)),
    Page("search", "search.html", "q page", show_search, partial(table_of_nodes, _matches)),
    Page("versions", "versions.html", "id page", show_versions, partial(table_of_nodes, _versions)),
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
