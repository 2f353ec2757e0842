"""Verifying a ledger on request, and what the verification in the background has come to.

Neither route is under the ledger's own path. That would open the ledger, which a damaged one refuses.
"""

import asyncio
import logging
from collections.abc import Callable

import msgspec
from aiohttp import web

from ledger.api.call import Call
from ledger.api.responses import HEADERS
from ledger.api.routing import Query, Routes
from ledger.model.errors import Forbidden, LedgerError, NotFound
from ledger.model.names import SYSTEM_LEDGER, check_ledger_name, quoted
from ledger.service.integrity.verification import verify_ledger
from ledger.service.ledger import Ledger
from ledger.service.service import Service
from ledger.store.inspection import open_known
from ledger.wire.verification import Integrity, Progress, VerificationLine

logger = logging.getLogger(__name__)
routes = Routes()

JSON_LINES = "application/jsonl"
PROGRESS_SECONDS = 0.25


class VerifyQuery(Query, kw_only=True):
    ledger: str


@routes.add("GET", "/v1/integrity", "audit", query=Query, response=Integrity)
async def get_integrity(call: Call[Query]) -> Integrity:
    """How far this node has verified each ledger that the token reaches, and the state of the guards."""
    await _admit(call)
    patrol = call.service.patrol
    ledgers = [patrol.integrity(each) for each in call.service.ledgers() if call.caller.reaches(each.name)]
    return Integrity(ledgers, patrol.guards.broken, patrol.guards.missing)


@routes.add("GET", "/v1/verify", "audit", query=VerifyQuery, response=VerificationLine, media_type=JSON_LINES)
async def verify(call: Call[VerifyQuery]) -> web.StreamResponse:
    """Verify a ledger's guards, log and projections now. The answer is lines of progress, then the result.

    A node verifies one ledger at a time. If it finds the log damaged, it halts the ledger.
    """
    service, name = call.service, call.query.ledger
    check_ledger_name("ledger", name)
    await _admit(call)
    if not call.caller.reaches(name):
        raise Forbidden(f"Authorization: this token does not reach the ledger {quoted(name)}")
    if name != SYSTEM_LEDGER and name not in service.system.state.ledgers:
        raise NotFound(f"ledger: there is no ledger {quoted(name)}")

    response = web.StreamResponse(headers={**HEADERS, "Content-Type": JSON_LINES})
    await response.prepare(call.request)
    line = VerificationLine(Progress("log", 0, service.hold(name).size))

    def report(progress: Progress) -> None:
        line.progress = progress

    work = asyncio.create_task(_verify(service, service.hold(name), report))
    try:
        while not work.done() and not service.stopping.is_set():
            await response.write(msgspec.json.encode(line) + b"\n")
            await asyncio.wait([work], timeout=PROGRESS_SECONDS)
        last = work.result() if work.done() else VerificationLine(error="the service is shutting down")
        await response.write_eof(msgspec.json.encode(last) + b"\n")
    finally:
        work.cancel()
    return response


async def _admit(call: Call[Query]) -> None:
    if call.caller.user is not None:
        raise Forbidden("Authorization: a token that is bound to a user cannot ask about the whole log")
    await call.service.refresh(call.caller, call.service.system)


async def _verify(service: Service, ledger: Ledger, report: Callable[[Progress], None]) -> VerificationLine:
    try:
        async with service.patrol.on_request:  # A replay holds a second copy of the ledger's state.
            known = open_known(ledger.verifier, ledger.tip.checkpoint, service.heads.read(ledger.name))
            result = await verify_ledger(service.db, ledger.name, ledger.verifier, known, report)
    except LedgerError as error:
        return VerificationLine(error=str(error))
    except Exception:  # The answer has begun, so it is too late for a problem document.
        logger.exception("verifying ledger %s failed", ledger.name)
        return VerificationLine(error="the service failed; its log has the cause")
    for fault in result.faults:
        if fault.subject == "log":
            ledger.halt(fault.detail)
    if ledger.halted is not None and not result.faults:
        result.warnings.append(
            f"this node appends nothing until it is restarted, since it found: {ledger.halted}"
        )
    return VerificationLine(result=result)
