"""How far the projections have got, and rebuilding them."""

from typing import Annotated

from msgspec import Meta

from ledger.api.http.parameters import ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.wire.history import Projections
from projections.engine import builds
from projections.engine.runner import has_projector

routes = Routes()


class RebuildQuery(ReadQuery, kw_only=True):
    projection: Annotated[str, Meta(description="By default, all")] | None = None


@routes.add("GET", f"{LEDGER}/projections", "audit", response=Projections)
async def projections(ctx: RequestContext[ReadQuery]) -> Projections:
    """Each projection's size and lag, where and why it has stopped, and its rebuild if one is under way."""
    ctx.query_context().visibility.require_everything()
    statuses = await builds.statuses(ctx.service.db, ctx.ledger.name)
    diverged = {each.projection: str(each) for each in ctx.service.divergences.open(ctx.ledger.name)}
    for status in statuses:
        status.divergence = diverged.get(status.name)
    return Projections(statuses, no_projector=not await has_projector(ctx.service.db))


@routes.add(
    "POST", f"{LEDGER}/projections/rebuild", "admin", query=RebuildQuery, response=Projections, status=202
)
async def rebuild(ctx: RequestContext[RebuildQuery]) -> Projections:
    """Begin to rebuild from the log, beside the live rows. When it is done, the status has no `rebuild`."""
    ctx.query_context().visibility.require_everything()
    return Projections(await builds.request_rebuild(ctx.service.db, ctx.ledger.name, ctx.query.projection))
