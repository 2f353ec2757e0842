"""Who may do what, now or in the past."""

from functools import partial
from itertools import chain, repeat
from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.api.http.parameters import At, ChildKind, KnownAt, PageQuery, ReadQuery, Under
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.service.queries.acl import acl
from ledger.service.queries.attribution import attribute
from ledger.service.queries.check import check, checks
from ledger.service.queries.unknown_names import unknown_names
from ledger.service.queries.what import what
from ledger.service.queries.who import who
from ledger.turns import in_turns
from ledger.wire.questions import Acl, Check, Checks, Decision, Decisions, What, Who

routes = Routes()

_checks = msgspec.json.Decoder(Checks)


class CheckQuery(ReadQuery, kw_only=True):
    principal: str
    action: str
    resource: str
    kind: ChildKind | None = None
    at: At | None = None
    known_at: KnownAt | None = None
    explain: bool = False


class ChecksQuery(ReadQuery, kw_only=True):
    at: At | None = None
    known_at: KnownAt | None = None


class AclQuery(ReadQuery, kw_only=True):
    resource: str
    at: At | None = None
    known_at: KnownAt | None = None


class WhoQuery(PageQuery, kw_only=True):
    resource: str
    action: str
    kind: ChildKind | None = None
    at: At | None = None
    known_at: KnownAt | None = None


class WhatQuery(PageQuery, kw_only=True):
    principal: str
    action: str
    under: Under | None = None
    kind: Annotated[str, Meta(description="Only resources of this kind")] | None = None
    at: At | None = None
    known_at: KnownAt | None = None


@routes.add("GET", f"{LEDGER}/check", "check", query=CheckQuery, response=Decision, operation_id="check")
async def get_check(ctx: RequestContext[CheckQuery]) -> Decision:
    """May this principal do this to this resource? An unknown resource is not allowed."""
    query = ctx.query
    asked = Check(query.principal, query.action, query.resource, query.kind)
    context = ctx.query_context()
    decision = await check(context, asked, query.at, query.explain)
    if decision.because:
        await attribute(context, [decision.because])
    return decision


@routes.add(
    "POST",
    f"{LEDGER}/checks",
    "check",
    query=ChecksQuery,
    body=Checks,
    response=Decisions,
    operation_id="checks",
)
async def post_checks(ctx: RequestContext[ChecksQuery]) -> Decisions:
    """Many checks, all answered at one position."""
    body = await ctx.body(_checks)
    at = ctx.query.at if body.at is None else body.at
    answer = await checks(ctx.query_context(), body.checks, at)
    principals = dict.fromkeys(each.principal for each in body.checks)
    resources = dict.fromkeys(each.resource for each in body.checks)
    typed = chain(zip(repeat("principal"), principals), zip(repeat("resource"), resources))
    answer.unknown = await in_turns(partial(unknown_names, ctx.caller, ctx.ledger, typed, thorough=False))
    return answer


@routes.add("GET", f"{LEDGER}/acl", "audit", query=AclQuery, response=Acl, operation_id="acl")
async def get_acl(ctx: RequestContext[AclQuery]) -> Acl:
    """A resource and its rows."""
    return await acl(ctx.query_context(), ctx.query.resource, ctx.query.at)


@routes.add("GET", f"{LEDGER}/who", "audit", query=WhoQuery, response=Who, operation_id="who")
async def list_who(ctx: RequestContext[WhoQuery]) -> Who:
    """Every known user who may do this to this resource, in order."""
    query = ctx.query
    return await who(
        ctx.query_context(),
        query.resource,
        query.action,
        kind=query.kind,
        at=query.at,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("GET", f"{LEDGER}/what", "audit", query=WhatQuery, response=What, operation_id="what")
async def list_what(ctx: RequestContext[WhatQuery]) -> What:
    """Every resource to which this principal may do this, in order."""
    query = ctx.query
    return await what(
        ctx.query_context(),
        query.principal,
        query.action,
        under=query.under,
        kind=query.kind,
        at=query.at,
        limit=query.limit,
        cursor=query.cursor,
    )
