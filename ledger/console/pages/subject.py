"""What the pages about one resource, user or group share: the heading, and the tabs."""

from collections.abc import Awaitable, Callable
from typing import Any

from msgspec.structs import replace

from ledger.console.page_context import PageContext, TemplateValues
from ledger.model.names import is_named_principal, is_user
from ledger.service.queries import browse, history
from ledger.service.queries.engine.context import QueryContext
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
    until = ctx.past.time if ctx.past and not ctx.past.is_entry else None
    filters = Filters(resource=id, until=until)
    if earlier := await _applied(ctx, ctx.as_known, filters, descending=True):
        return earlier[-1]
    filters = Filters(principal=id) if is_named_principal(id) else Filters(resource=id)
    after = ctx.known_at if until is None else None
    later = await _applied(ctx, ctx.query_context, replace(filters, since=until), after=after)
    return next(iter(later), None)


async def _applied(ctx: PageContext, context: QueryContext, filters: Filters, **paging: Any) -> list[Item]:
    """List a few of the matching events that took effect, in the order in which they happened."""
    page = await history.events(context, filters, limit=_SEARCHED_ENTRIES, restate=True, **paging)
    ctx.lacks_verdicts |= page.pending
    events = (
        item for item in page.events if item.type not in ("ledger.restated", "names.set", "names.erased")
    )
    applied = (item for item in events if (item.restated or item).outcome != "refused")
    return sorted(applied, key=lambda item: (ctx.time_of(item), item.position))
