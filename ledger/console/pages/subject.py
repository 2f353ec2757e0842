"""What the pages about one resource, user or group share: the heading, and the tabs."""

from collections.abc import Awaitable, Callable

from ledger.console.page_context import PageContext, TemplateValues
from ledger.model.names import is_named_principal, is_user
from ledger.service.queries import browse, history
from ledger.service.queries.history import Filters
from ledger.wire.history import Item

SHOWN_CONTAINERS = 6
_SEARCHED_ENTRIES = 50


async def subject(
    ctx: PageContext, fill: Callable[[], Awaitable[TemplateValues]], *, outlives: bool = False
) -> TemplateValues:
    """Fill the heading and the tabs, and have `fill` do the chosen tab.

    Where the subject did not exist at the time, only a tab that `outlives` it is filled.
    """
    id = ctx.required("id")
    reader = ctx.reader
    if (node := await browse.summary(reader, id)) is not None:
        ancestors = await browse.ancestors(reader, id, SHOWN_CONTAINERS)
        return {"node": node, "ancestors": ancestors, "tabs": _tabs(ctx, id, node), **await fill()}
    values: TemplateValues = {
        "node": None,
        "ancestors": [],
        "tabs": _tabs(ctx, id, None),
        "bounding_entry": await _bounding_entry(ctx, id),
    }
    if outlives and (values["bounding_entry"] or is_user(id)):
        return values | await fill()
    return values | {"empty": True, "status": 404}


def _tabs(ctx: PageContext, id: str, node: browse.NodeSummary | None) -> dict[str, str]:
    contents = {"contents": "Contents"} if node and node.child_count else {}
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
        held = access if ctx.query_context.ledger.state.sits_in_owner else {}
        return {
            "members": "Members",
            "rows": "Rights",
            "groups": "Groups",
            **held,
            **contents,
            "history": "History",
        }
    versions = {"versions": "Versions"} if node and node.status else {}
    return {**access, **contents, **versions, "history": "History"}


async def _bounding_entry(ctx: PageContext, id: str) -> Item | None:
    """Find the entry that ended something absent, or else the one that was yet to begin it."""
    if ctx.user is not None:
        return None
    context = ctx.query_context
    position = ctx.reader.position
    filters = Filters(resource=id)
    earlier = await history.events(
        context, filters, before=position + 1, descending=True, limit=_SEARCHED_ENTRIES
    )
    if is_named_principal(id):
        filters = Filters(principal=id)
    later = await history.events(context, filters, after=position, limit=_SEARCHED_ENTRIES)
    return next((item for item in (*earlier.events, *later.events) if item.outcome != "refused"), None)
