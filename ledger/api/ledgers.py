"""Creating and describing ledgers."""

import msgspec
from aiohttp import web

from ledger.api.call import Call
from ledger.api.responses import json_response
from ledger.api.routing import LEDGER, Query, ReadQuery, Routes
from ledger.service import registry
from ledger.service.ledger import Ledger
from ledger.wire.ledgers import LedgerInfo, Ledgers, NewLedger

routes = Routes()

_new_ledger = msgspec.json.Decoder(NewLedger)


@routes.add("POST", "/v1/ledgers", "admin", query=Query, body=NewLedger, response=LedgerInfo, status=201)
async def create_ledger(call: Call[Query]) -> web.Response:
    """Create a ledger. Its rules, mode and rights are fixed for good."""
    ledger = await registry.create_ledger(call.service, call.caller, await call.body(_new_ledger))
    response = json_response(describe(ledger), 201)
    response.headers["Location"] = LEDGER.format(ledger=ledger.name)
    return response


@routes.add("GET", "/v1/ledgers", "audit", response=Ledgers)
async def list_ledgers(call: Call[ReadQuery]) -> Ledgers:
    """List the ledgers that the token reaches."""
    if call.query.consistency == "fresh":
        await call.service.load()
    return Ledgers(
        [
            describe(ledger)
            for ledger in call.service.ledgers()
            if call.caller.reaches(ledger.name) and ledger.size
        ]
    )


@routes.add("GET", LEDGER, "audit", response=LedgerInfo)
async def get_ledger(call: Call[ReadQuery]) -> LedgerInfo:
    """Describe a ledger."""
    return describe(call.ledger)


def describe(ledger: Ledger) -> LedgerInfo:
    settings, origin = ledger.settings, ledger.state.origin
    assert origin is not None
    return LedgerInfo(
        name=ledger.name,
        rules=settings.rules,
        mode=settings.mode,
        size=ledger.size,
        vkey=ledger.verifier.vkey,
        actions=list(ledger.rules.actions),
        created_at=origin.created_at,
        rights=settings.rights,
    )
