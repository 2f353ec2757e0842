"""People and groups, and who belongs to which."""

from collections.abc import Awaitable, Callable
from functools import partial

from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues, attribution_cells
from ledger.console.pages.subject import subject
from ledger.service.queries import browse
from ledger.service.queries.browse import MembershipRow
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.holders import ids_containing

_Ids = Callable[[ChunkedReader], Awaitable[list[str]]]
_Memberships = Callable[[PageContext], Awaitable[list[MembershipRow]]]


async def show_list(ids: _Ids, ctx: PageContext) -> TemplateValues:
    listing = ctx.paginate(ids_containing(ctx.reader, ctx.text, await ids(ctx.reader)))
    return {"listing": listing, "memberships": await browse.direct_memberships(ctx.reader, listing.items)}


async def table_of_list(ids: _Ids, ctx: PageContext) -> CsvRows:
    yield [("id", "groups", "members")]
    async for some in in_chunks(ids_containing(ctx.reader, ctx.text, await ids(ctx.reader))):
        yield (
            (each.id, each.groups or None, each.members)
            for each in await browse.direct_memberships(ctx.reader, some)
        )


async def show_memberships(memberships: _Memberships, ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        listing = ctx.paginate(await memberships(ctx))
        return {"listing": listing, "entries": await ctx.entries(each.position for each in listing.items)}

    return await subject(ctx, fill)


async def table_of_memberships(memberships: _Memberships, ctx: PageContext) -> CsvRows:
    yield [("member", "group", "added_by", "added_at", "entry", "expires_at")]
    async for some in in_chunks(await memberships(ctx)):
        entries = await ctx.entries(each.position for each in some)
        yield (
            (each.member, each.group, *attribution_cells(entries.get(each.position)), each.expires_at)
            for each in some
        )


async def _members(ctx: PageContext) -> list[MembershipRow]:
    found = {each.member: each for each in await browse.members(ctx.reader, ctx.required("id"))}
    return [found[member] for member in ids_containing(ctx.reader, ctx.text, list(found))]


async def _groups(ctx: PageContext) -> list[MembershipRow]:
    return await browse.memberships(ctx.reader, ctx.required("id"))


PAGES = [
    *(
        Page(path, "people.html", "q page", partial(show_list, ids), partial(table_of_list, ids))
        for path, ids in (("people", browse.users), ("people/groups", browse.groups))
    ),
    *(
        Page(
            path,
            "memberships.html",
            "id q page",
            partial(show_memberships, memberships),
            partial(table_of_memberships, memberships),
        )
        for path, memberships in (("members", _members), ("groups", _groups))
    ),
]
