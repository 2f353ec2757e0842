"""Creating and describing ledgers."""

import msgspec
from aiohttp import web

from ledger.api.http.base_path import base_path
from ledger.api.http.parameters import Query, ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.responses import json_response
from ledger.api.http.routing import LEDGER, Routes
from ledger.service import registry
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.service.result_warnings import hidden_rights
from ledger.turns import in_turns, paced
from ledger.wire.ledgers import LedgerInfo, Ledgers, NewLedger, NewRight

routes = Routes()

_new_right = msgspec.json.Decoder(NewRight)
_new_ledger = msgspec.json.Decoder(NewLedger)


@routes.add("POST", "/v1/ledgers", "admin", query=Query, body=NewLedger, response=LedgerInfo, status=201)
async def create_ledger(ctx: RequestContext[Query]) -> web.Response:
    """Create a ledger. Its rules, its mode and `strict` are fixed for good."""
    ledger = await registry.create_ledger(ctx.service, ctx.caller, await ctx.body(_new_ledger))
    info = describe(ctx.caller, ledger)
    info.warnings = hidden_rights(ledger) or msgspec.UNSET
    response = json_response(info, 201)
    response.headers["Location"] = base_path(ctx.service) + LEDGER.format(ledger=ledger.name)
    return response


@routes.add("GET", "/v1/ledgers", "audit", response=Ledgers)
async def list_ledgers(ctx: RequestContext[ReadQuery]) -> Ledgers:
    """List the ledgers that the token reaches."""
    if ctx.query.consistency == "fresh":
        await ctx.service.loader.load(ctx.caller.reaches)
    reached = [each for each in ctx.service.ledgers() if ctx.caller.reaches(each.name) and each.size]
    return Ledgers(await in_turns(lambda: [describe(ctx.caller, each) for each in paced(reached, 16)]))


@routes.add("GET", LEDGER, "audit", response=LedgerInfo)
async def get_ledger(ctx: RequestContext[ReadQuery]) -> LedgerInfo:
    """Describe a ledger."""
    return describe(ctx.caller, ctx.ledger)


@routes.add("POST", f"{LEDGER}/rights", "admin", query=Query, body=NewRight, response=LedgerInfo, status=201)
async def add_right(ctx: RequestContext[Query]) -> LedgerInfo:
    """Let a `standard` ledger gain a right. No answer about its other rights changes."""
    await registry.add_right(ctx.service, ctx.caller, ctx.ledger, await ctx.body(_new_right))
    return describe(ctx.caller, ctx.ledger)


def describe(caller: Caller, ledger: LiveLedger) -> LedgerInfo:
    settings = ledger.settings
    origin = ledger.state.origin
    assert origin is not None
    return LedgerInfo(
        name=ledger.name,
        rules=settings.rules,
        mode=settings.mode,
        size=ledger.size,
        vkey=ledger.vkey,
        first_vkey=ledger.verifier.first.vkey,
        actions=list(ledger.rules.actions),
        created_at=origin.created_at,
        rights=ledger.rules.rights_table,
        pending=ledger.is_pending,
        refusals=ledger.state.head.refusals if caller.user is None else None,
        strict=settings.strict,
    )
