"""Who may do what, now or in the past."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.api.call import Call
from ledger.api.routing import LEDGER, At, PageQuery, ReadQuery, Routes
from ledger.service.queries import questions
from ledger.service.queries.reading import Reading
from ledger.wire.questions import Acl, Check, Checks, Decision, Decisions, What, Who

routes = Routes()

_checks = msgspec.json.Decoder(Checks)

ChildKind = Annotated[str, Meta(description="For the action `create`: the kind of the child")]


class CheckQuery(ReadQuery, kw_only=True):
    principal: str
    action: str
    resource: str
    kind: ChildKind | None = None
    at: At | None = None
    explain: bool = False


class ChecksQuery(ReadQuery, kw_only=True):
    at: At | None = None


class AclQuery(ReadQuery, kw_only=True):
    resource: str
    at: At | None = None


class WhoQuery(PageQuery, kw_only=True):
    resource: str
    action: str
    kind: ChildKind | None = None
    at: At | None = None


class WhatQuery(PageQuery, kw_only=True):
    principal: str
    action: str
    under: Annotated[str, Meta(description="Only this resource and all below it")] | None = None
    kind: Annotated[str, Meta(description="Only resources of this kind")] | None = None
    at: At | None = None


def reading(call: Call[ReadQuery]) -> Reading:
    return Reading(call.service, call.caller, call.ledger)


@routes.add("GET", f"{LEDGER}/check", "check", query=CheckQuery, response=Decision)
async def check(call: Call[CheckQuery]) -> Decision:
    """May this principal do this to this resource? An unknown resource is not allowed."""
    q = call.query
    return await questions.check(
        reading(call), Check(q.principal, q.action, q.resource, q.kind), q.at, q.explain
    )


@routes.add("POST", f"{LEDGER}/checks", "check", query=ChecksQuery, body=Checks, response=Decisions)
async def checks(call: Call[ChecksQuery]) -> Decisions:
    """Many checks, all answered at one position."""
    body = await call.body(_checks)
    return await questions.checks(reading(call), body.checks, call.query.at if body.at is None else body.at)


@routes.add("GET", f"{LEDGER}/acl", "audit", query=AclQuery, response=Acl)
async def acl(call: Call[AclQuery]) -> Acl:
    """A resource and its rows."""
    return await questions.acl(reading(call), call.query.resource, call.query.at)


@routes.add("GET", f"{LEDGER}/who", "audit", query=WhoQuery, response=Who)
async def who(call: Call[WhoQuery]) -> Who:
    """Every known user who may do this to this resource, in order."""
    q = call.query
    return await questions.who(
        reading(call), q.resource, q.action, kind=q.kind, at=q.at, limit=q.limit, cursor=q.cursor
    )


@routes.add("GET", f"{LEDGER}/what", "audit", query=WhatQuery, response=What)
async def what(call: Call[WhatQuery]) -> What:
    """Every resource to which this principal may do this, in order."""
    q = call.query
    return await questions.what(
        reading(call),
        q.principal,
        q.action,
        under=q.under,
        kind=q.kind,
        at=q.at,
        limit=q.limit,
        cursor=q.cursor,
    )
