"""Whether the node is alive, and whether it is able to serve."""

from aiohttp import web

from ledger.api.call import SERVICE
from ledger.api.responses import json_response
from ledger.model.errors import Unavailable
from ledger.service.tokens import OPERATOR
from projections.builds import statuses


async def alive(request: web.Request) -> web.Response:
    return json_response({"status": "ok"})


async def ready(request: web.Request) -> web.Response:
    service = request.app[SERVICE]
    if faults := [ledger.halted for ledger in service.ledgers() if ledger.halted is not None]:
        raise Unavailable("; ".join(faults))
    await service.refresh(OPERATOR, service.system)
    stopped = [each for each in await statuses(service.db) if each.live is not None and each.live.error]
    if stopped:
        raise Unavailable(
            "; ".join(f"ledger {s.ledger}, projection {s.name}: {s.live.error}" for s in stopped if s.live)
        )
    return json_response({"status": "ok"})
