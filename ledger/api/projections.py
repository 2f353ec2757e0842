"""How far the projections have got, and rebuilding them."""

from typing import Annotated

from msgspec import Meta

from ledger.api.call import Call
from ledger.api.questions import reading
from ledger.api.routing import LEDGER, ReadQuery, Routes
from ledger.wire.history import Projections
from projections import builds

routes = Routes()


class RebuildQuery(ReadQuery, kw_only=True):
    projection: Annotated[str, Meta(description="By default, all")] | None = None


@routes.add("GET", f"{LEDGER}/projections", "audit", response=Projections)
async def projections(call: Call[ReadQuery]) -> Projections:
    """Each projection's size and lag, where and why it has stopped, and its rebuild if one is under way."""
    reading(call).sight.require_everything()
    return Projections(await builds.statuses(call.service.db, call.ledger.name))


@routes.add(
    "POST", f"{LEDGER}/projections/rebuild", "admin", query=RebuildQuery, response=Projections, status=202
)
async def rebuild(call: Call[RebuildQuery]) -> Projections:
    """Begin to rebuild from the log, beside the live rows. When it is done, the status has no `rebuild`."""
    reading(call).sight.require_everything()
    return Projections(await builds.request_rebuild(call.service.db, call.ledger.name, call.query.projection))
