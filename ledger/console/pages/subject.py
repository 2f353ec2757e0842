"""What the pages about one resource, user or group share: the heading, and the tabs."""

from collections.abc import Awaitable, Callable

from ledger.console.page_context import Context, PageContext
from ledger.model.names import is_named_principal, is_user
from ledger.service.queries import browse, history
from ledger.service.queries.history import Filters
from ledger.wire.history import Item

SHOWN_CONTAINERS = 6
_SEARCHED_ENTRIES = 50


async def subject(
    visit: PageContext, fill: Callable[[], Awaitable[Context]], *, outlives: bool = False
) -> Context:
    """Where the subject did not exist at the time, only a tab that `outlives` it is filled."""
    id, reader = visit.required("id"), visit.reader
    if (thing := await browse.thing(reader, id)) is not None:
        above = await browse.above(reader, id, SHOWN_CONTAINERS)
        return {"thing": thing, "above": above, "tabs": _tabs(visit, id, thing), **await fill()}
    context: Context = {
        "thing": None,
        "above": [],
        "tabs": _tabs(visit, id, None),
        "trace": await _trace(visit, id),
    }
    if outlives and (context["trace"] or is_user(id)):
        return context | await fill()
    return context | {"empty": True, "status": 404}


def _tabs(visit: PageContext, id: str, thing: browse.NodeSummary | None) -> dict[str, str]:
    contents = {"contents": "Contents"} if thing and thing.inside else {}
    access = {"access": "Access", "periods": "Over time", "acl": "ACL"}
    if is_user(id):
        return {
            "reach": "Can reach",
            "groups": "Groups",
            **contents,
            "deeds": "What they did",
            "history": "History",
        }
    if is_named_principal(id):
        held = access if visit.context.ledger.state.sits_in_owner else {}
        return {
            "members": "Members",
            "rows": "Rights",
            "groups": "Groups",
            **held,
            **contents,
            "history": "History",
        }
    versions = {"versions": "Versions"} if thing and thing.status else {}
    return {**access, **contents, **versions, "history": "History"}


async def _trace(visit: PageContext, id: str) -> Item | None:
    """The entry that ended something absent, or else the one that was yet to begin it."""
    if visit.user is not None:
        return None
    context, position = visit.context, visit.reader.position
    filters = Filters(resource=id)
    earlier = await history.events(
        context, filters, before=position + 1, descending=True, limit=_SEARCHED_ENTRIES
    )
    if is_named_principal(id):
        filters = Filters(principal=id)
    later = await history.events(context, filters, after=position, limit=_SEARCHED_ENTRIES)
    return next((item for item in (*earlier.events, *later.events) if item.outcome != "refused"), None)
