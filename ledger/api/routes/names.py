"""Display names and aliases."""

import heapq
from typing import Any

import msgspec

from ledger.api.http.parameters import PageQuery, ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.service.naming import changes
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.engine.paging import Pager
from ledger.service.restating.viewpoint import Pin
from ledger.turns import in_turns, paced
from ledger.wire.names import (
    DisplayNames,
    Erasure,
    Lookup,
    LookupAnswer,
    NameBackup,
    NameList,
    NamesChanged,
    NamesRestored,
    NewErasure,
    SetNames,
)

routes = Routes()

_set_names = msgspec.json.Decoder(SetNames)
_lookup = msgspec.json.Decoder(Lookup)
_new_erasure = msgspec.json.Decoder(NewErasure)
_backup = msgspec.json.Decoder(NameBackup)


@routes.add("GET", f"{LEDGER}/names", "audit", query=PageQuery, response=NameList)
async def list_names(ctx: RequestContext[PageQuery]) -> NameList:
    """The display names and aliases of users, groups and roles, in order of their ids."""
    page = await _page(ctx)
    shown = [DisplayNames(each.principal, each.name, each.aliases) for each in page.names if each.texts]
    return NameList(shown, page.next, page.missing)


@routes.add("POST", f"{LEDGER}/names", "submit", body=SetNames, response=NamesChanged)
async def set_names(ctx: RequestContext[ReadQuery]) -> NamesChanged:
    """Replace some principals' names. The log gains only a salted commitment to each."""
    return await changes.set_names(ctx.query_context(), await ctx.body(_set_names))


@routes.add("POST", f"{LEDGER}/names/lookup", "audit", body=Lookup, response=LookupAnswer)
async def look_up_names(ctx: RequestContext[ReadQuery]) -> LookupAnswer:
    """Find ids by name, alias or path, and names by id. It is a POST to keep names out of logged URLs."""
    lookup = await ctx.body(_lookup)
    return await (await Phonebook.open(ctx.query_context())).answer(lookup)


@routes.add("POST", f"{LEDGER}/names/erasures", "admin", body=NewErasure, response=Erasure)
async def erase_names(ctx: RequestContext[ReadQuery]) -> Erasure:
    """Erase a principal's names for good, on every node, and log that."""
    return await changes.erase(ctx.query_context(), (await ctx.body(_new_erasure)).principal)


@routes.add("GET", f"{LEDGER}/names/backup", "admin", query=PageQuery, response=NameBackup)
async def back_up_names(ctx: RequestContext[PageQuery]) -> NameBackup:
    """The names, each with the salt that proves it against the log."""
    return await _page(ctx)


@routes.add("POST", f"{LEDGER}/names/backup", "admin", body=NameBackup, response=NamesRestored)
async def restore_names(ctx: RequestContext[ReadQuery]) -> NamesRestored:
    """Store those of a backup's names that the log commits to, and so none that was erased or replaced."""
    return await changes.restore(ctx.query_context(), (await ctx.body(_backup)).names)


async def _page(ctx: RequestContext[Any]) -> NameBackup:
    directory = ctx.service.directories.of(ctx.ledger)
    await directory.load()
    user = ctx.caller.user
    pager = Pager(str, ctx.query.cursor, ctx.query.limit, "names", ctx.ledger.name)
    visible = (
        directory.principals() if user is None else filter(Phonebook(ctx.query_context()).texts_of, [user])
    )
    later = (id for id in paced(list(visible)) if id > (pager.after or "") and directory.get(id))
    ids, cursor = pager.page(await in_turns(lambda: heapq.nsmallest(pager.limit + 1, later)), Pin(0), str)
    missing = sum(user in (None, id) for id in directory.missing)
    return NameBackup(list(filter(None, map(directory.get, ids))), cursor, missing)
