"""People and groups, and who belongs to which."""

from collections.abc import Awaitable, Callable
from functools import partial

from ledger.console.page_context import Context, Page, PageContext, Records, signed
from ledger.console.pages.subject import subject
from ledger.service.queries import browse
from ledger.service.queries.browse import Membership
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_runs
from ledger.service.queries.holders import having

_Ids = Callable[[ChunkedReader], Awaitable[list[str]]]
_Memberships = Callable[[PageContext], Awaitable[list[Membership]]]


async def show_list(ids: _Ids, visit: PageContext) -> Context:
    sheet = visit.sheet(having(visit.text, await ids(visit.reader)))
    return {"sheet": sheet, "ties": await browse.ties(visit.reader, sheet.items)}


async def table_of_list(ids: _Ids, visit: PageContext) -> Records:
    yield [("id", "groups", "members")]
    async for some in in_runs(having(visit.text, await ids(visit.reader))):
        yield ((each.id, each.groups or None, each.members) for each in await browse.ties(visit.reader, some))


async def show_memberships(memberships: _Memberships, visit: PageContext) -> Context:
    async def fill() -> Context:
        sheet = visit.sheet(await memberships(visit))
        return {"sheet": sheet, "entries": await visit.entries(each.position for each in sheet.items)}

    return await subject(visit, fill)


async def table_of_memberships(memberships: _Memberships, visit: PageContext) -> Records:
    yield [("member", "group", "added_by", "added_at", "entry")]
    async for some in in_runs(await memberships(visit)):
        entries = await visit.entries(each.position for each in some)
        yield ((each.member, each.group, *signed(entries.get(each.position))) for each in some)


async def _members(visit: PageContext) -> list[Membership]:
    found = {each.member: each for each in await browse.members(visit.reader, visit.required("id"))}
    return [found[member] for member in having(visit.text, list(found))]


async def _groups(visit: PageContext) -> list[Membership]:
    return await browse.memberships(visit.reader, visit.required("id"))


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
            partial(show_memberships, m),
            partial(table_of_memberships, m),
        )
        for path, m in (("members", _members), ("groups", _groups))
    ),
]
