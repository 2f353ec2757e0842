"""Whether the node is alive, and whether it is able to serve.

Anyone may ask. But a ledger's name may be a customer's, so only those who could list the ledgers see it.
"""

from aiohttp import web

from ledger.api.http.request_context import SERVICE, bearer_token
from ledger.api.http.responses import json_response
from ledger.model.errors import LedgerError, Unavailable
from ledger.service.access import tokens
from ledger.service.coalescer import Coalescer
from ledger.service.halt import Halt
from ledger.service.keys.keyring import LACKS_KEY
from ledger.store import log
from ledger.store.clock import DatabaseClock
from ledger.store.database import Database
from ledger.wire.history import ProjectionStatus
from projections.engine.builds import statuses
from projections.engine.runner import has_projector

_CANNOT_PROJECT = "this node's cannot work with its login; see --projector-database"


class ProjectionStatuses:
    """Reads the status of all projections, and the database's clock, for the routes that need no token.

    However many strangers ask at once, they take one connection.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._statuses: list[ProjectionStatus] = []
        self.has_projector = False  # This and the clock are as of the last `read`.
        self.clock: DatabaseClock | None = None
        self.projector_fault: str | None = None  # Why this node's own cannot work, if it is meant to.
        self.renew = Coalescer(self._renew)

    async def read(self) -> list[ProjectionStatus]:
        await self.renew()
        return self._statuses

    async def _renew(self) -> None:
        self._statuses = await statuses(self._db)
        self.has_projector = await has_projector(self._db)
        async with self._db.connection() as connection:
            self.clock = await log.read_clock(connection)


PROJECTIONS = web.AppKey("projections", ProjectionStatuses)


async def alive(request: web.Request) -> web.Response:
    return json_response({"status": "ok"})


async def ready(request: web.Request) -> web.Response:
    service = request.app[SERVICE]
    named = may_know_names(request)
    try:
        if not any(ledger.halted for ledger in service.ledgers()):
            await service.refresh(tokens.OPERATOR, service.system)
    except LedgerError:
        if service.system.halted is None:
            raise
    faults = [_describe_halt(each.name, each.halted, named) for each in service.ledgers() if each.halted]
    if not faults and not service.keyring.is_current:
        faults = [LACKS_KEY]
    if not faults:
        projections = request.app[PROJECTIONS]
        faults = [
            _describe_stop(each, named) for each in await projections.read() if each.live.error is not None
        ]
        faults += [
            f"ledger {each.ledger}: {each}" if named else str(each) for each in service.divergences.open()
        ]
        if projections.clock is not None:
            projections.clock.checked_now()
        if projections.projector_fault is not None and not projections.has_projector:
            faults.append(
                "no projector is running: " + (projections.projector_fault if named else _CANNOT_PROJECT)
            )
    if faults:
        raise Unavailable("; ".join(faults))
    return json_response({"status": "ok"})


def may_know_names(request: web.Request) -> bool:
    """Tell whether the request's token may see the names of ledgers.

    This asks no database, which may be what is wrong.
    """
    try:
        caller = tokens.recognise(request.app[SERVICE].system.state.tokens, bearer_token(request))
        caller.require("audit")
        caller.require_unbound()
    except LedgerError:
        return False
    return True


def _describe_halt(ledger: str, halt: Halt, named: bool) -> str:
    if named:
        return f"ledger {ledger} has stopped appending: {halt.detail}"
    return f"a ledger has stopped appending: {halt.summary}"


def _describe_stop(status: ProjectionStatus, named: bool) -> str:
    fault = f"the {status.name} projection has stopped at position {status.live.stopped_at}"
    return f"ledger {status.ledger}: {fault}: {status.live.error}" if named else fault
