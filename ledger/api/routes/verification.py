"""Verifying a ledger on request, and what the verification in the background has come to.

Neither route is under the ledger's own path. That would open the ledger, which a damaged one refuses.
"""

import asyncio
import logging
from collections.abc import Callable

import msgspec
from aiohttp import web

from ledger.api.http.parameters import Query
from ledger.api.http.request_context import RequestContext
from ledger.api.http.responses import HEADERS
from ledger.api.http.routing import Routes
from ledger.model.errors import Forbidden, LedgerError, NotFound, Tampered
from ledger.model.names import SYSTEM_LEDGER, check_ledger_name, quoted
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.wire.verification import Integrity, Progress, VerificationLine

logger = logging.getLogger(__name__)
routes = Routes()

JSON_LINES = "application/jsonl"
PROGRESS_SECONDS = 0.25


class VerifyQuery(Query, kw_only=True):
    ledger: str


@routes.add("GET", "/v1/integrity", "audit", query=Query, response=Integrity)
async def get_integrity(ctx: RequestContext[Query]) -> Integrity:
    """How far this node has verified each ledger that the token reaches, and the state of the guards."""
    await _authorise(ctx)
    background_verifier = ctx.service.background_verifier
    ledgers = [ctx.service.integrity(each) for each in ctx.service.ledgers() if ctx.caller.reaches(each.name)]
    return Integrity(ledgers, background_verifier.guards.broken, background_verifier.guards.missing)


@routes.add("GET", "/v1/verify", "audit", query=VerifyQuery, response=VerificationLine, media_type=JSON_LINES)
async def verify(ctx: RequestContext[VerifyQuery]) -> web.StreamResponse:
    """Verify a ledger's guards, log and projections now. The answer is lines of progress, then the result.

    A worker verifies one ledger at a time. If the log is damaged, it halts the ledger. If a projection is
    false, no node serves it until it has been rebuilt.
    """
    service = ctx.service
    name = ctx.query.ledger
    check_ledger_name("ledger", name)
    await _authorise(ctx)
    if not ctx.caller.reaches(name):
        raise Forbidden(f"this token does not reach the ledger {quoted(name)}", field="Authorization")
    if name != SYSTEM_LEDGER and name not in service.system.state.ledgers:
        raise NotFound(f"there is no ledger {quoted(name)}", field="ledger")

    response = web.StreamResponse(headers={**HEADERS, "Content-Type": JSON_LINES, "X-Accel-Buffering": "no"})
    await response.prepare(ctx.request)
    line = VerificationLine(Progress("log", 0, service.live_ledger(name).size))

    def report(progress: Progress) -> None:
        line.progress = progress

    work = asyncio.create_task(_verify(service, service.live_ledger(name), report))
    try:
        while not work.done() and not service.stopping.is_set():
            await response.write(msgspec.json.encode(line) + b"\n")
            await asyncio.wait([work], timeout=PROGRESS_SECONDS)
        last = work.result() if work.done() else VerificationLine(error="the service is shutting down")
        await response.write_eof(msgspec.json.encode(last) + b"\n")
    finally:
        work.cancel()
    return response


async def _authorise(ctx: RequestContext[Query]) -> None:
    if ctx.caller.user is not None:
        raise Forbidden(
            "a token that is bound to a user cannot ask about the whole log", field="Authorization"
        )
    await ctx.service.refresh(ctx.caller, ctx.service.system)


async def _verify(
    service: Service, ledger: LiveLedger, report: Callable[[Progress], None]
) -> VerificationLine:
    try:
        known = ledger.tip.checkpoint, service.heads.read(ledger.name)
        result = await service.comparer.verify(ledger, known, report)
    except LedgerError as error:
        return VerificationLine(error=str(error))
    except Exception:  # The answer has begun, so it is too late for a problem document.
        logger.exception("verifying ledger %s failed", ledger.name)
        return VerificationLine(error="the service failed; its log has the cause")
    for fault in result.faults:
        if fault.subject == "log":
            ledger.halt(Tampered(fault.detail, fault.position))
    if ledger.halted is not None and not result.faults:
        result.warnings.append(
            f"this node appends nothing until it is restarted, since it found: {ledger.halted}"
        )
    return VerificationLine(result=result)
