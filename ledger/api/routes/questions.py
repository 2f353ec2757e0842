"""Who may do what, now or in the past."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, At, PageQuery, ReadQuery, Routes
from ledger.service.queries.acl import acl as query_acl
from ledger.service.queries.check import check as query_check
from ledger.service.queries.check import checks as query_checks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.what import what as query_what
from ledger.service.queries.who import who as query_who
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


def query_context(ctx: RequestContext[ReadQuery]) -> QueryContext:
    return QueryContext(ctx.service, ctx.caller, ctx.ledger)


@routes.add("GET", f"{LEDGER}/check", "check", query=CheckQuery, response=Decision)
async def check(ctx: RequestContext[CheckQuery]) -> Decision:
    """May this principal do this to this resource? An unknown resource is not allowed."""
    q = ctx.query
    return await query_check(
        query_context(ctx), Check(q.principal, q.action, q.resource, q.kind), q.at, q.explain
    )


@routes.add("POST", f"{LEDGER}/checks", "check", query=ChecksQuery, body=Checks, response=Decisions)
async def checks(ctx: RequestContext[ChecksQuery]) -> Decisions:
    """Many checks, all answered at one position."""
    body = await ctx.body(_checks)
    return await query_checks(query_context(ctx), body.checks, ctx.query.at if body.at is None else body.at)


@routes.add("GET", f"{LEDGER}/acl", "audit", query=AclQuery, response=Acl)
async def acl(ctx: RequestContext[AclQuery]) -> Acl:
    """A resource and its rows."""
    return await query_acl(query_context(ctx), ctx.query.resource, ctx.query.at)


@routes.add("GET", f"{LEDGER}/who", "audit", query=WhoQuery, response=Who)
async def who(ctx: RequestContext[WhoQuery]) -> Who:
    """Every known user who may do this to this resource, in order."""
    q = ctx.query
    return await query_who(
        query_context(ctx), q.resource, q.action, kind=q.kind, at=q.at, limit=q.limit, cursor=q.cursor
    )


@routes.add("GET", f"{LEDGER}/what", "audit", query=WhatQuery, response=What)
async def what(ctx: RequestContext[WhatQuery]) -> What:
    """Every resource to which this principal may do this, in order."""
    q = ctx.query
    return await query_what(
        query_context(ctx),
        q.principal,
        q.action,
        under=q.under,
        kind=q.kind,
        at=q.at,
        limit=q.limit,
        cursor=q.cursor,
    )
