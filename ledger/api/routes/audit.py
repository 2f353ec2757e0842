"""What auditors ask: periods of access, what changed, what would change, and an access review."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.api.http.parameters import (
    At,
    Atomic,
    ChildKind,
    Cursor,
    KnownAt,
    PageQuery,
    ReadQuery,
    Since,
    Under,
)
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.events import Position
from ledger.model.points import parse_time
from ledger.service.alerting.alerts import alerts
from ledger.service.queries.diff import diff
from ledger.service.queries.holdings import holdings
from ledger.service.queries.preview import preview
from ledger.service.queries.public import public
from ledger.service.queries.spans import spans
from ledger.service.queries.unmanaged import unmanaged
from ledger.service.queries.violations import violations
from ledger.wire.alerts import DEFAULT_RULES, AlertRules, Alerts
from ledger.wire.audit import Diff, Holdings, Preview, Proposal, PublicResources, Spans, UnmanagedResources
from ledger.wire.history import Events
from ledger.wire.questions import Check

routes = Routes()

_rules = msgspec.json.Decoder(AlertRules)
_proposal = msgspec.json.Decoder(Proposal)

OneAction = Annotated[str, Meta(description="Only this action. By default every right, and `share`")]
OnePrincipal = Annotated[str, Meta(description="Only this user, or `anonymous`")]


class SpansQuery(ReadQuery, kw_only=True):
    principal: str
    action: str
    resource: str
    kind: ChildKind | None = None
    known_at: KnownAt | None = None
    limit: Annotated[int, Meta(ge=1, le=1000, description="By default, every span")] | None = None
    cursor: Cursor | None = None


class UnderQuery(PageQuery, kw_only=True):
    under: Under | None = None


class DiffQuery(UnderQuery, kw_only=True):
    from_: At = msgspec.field(name="from")
    to: At | None = None
    known_at: KnownAt | None = None
    action: str
    principal: OnePrincipal | None = None


class PreviewQuery(UnderQuery, kw_only=True):
    atomic: Atomic = False
    principal: OnePrincipal | None = None


class ReportQuery(UnderQuery, kw_only=True):
    at: At | None = None
    known_at: KnownAt | None = None


class PublicQuery(ReportQuery, kw_only=True):
    action: OneAction | None = None


class HoldingsQuery(PublicQuery, kw_only=True):
    principal: OnePrincipal | None = None


class ViolationsQuery(ReportQuery, kw_only=True):
    since: Since | None = None


class AlertsQuery(ReadQuery, kw_only=True):
    after: Annotated[Position, Meta(description="Begin after this entry. By default, the last")] | None = None
    through: Annotated[Position, Meta(description="End with this entry")] | None = None
    cursor: Annotated[str, Meta(description="An earlier answer's `resume`, in place of `after`")] | None = (
        None
    )


@routes.add("GET", f"{LEDGER}/spans", "audit", query=SpansQuery, response=Spans)
async def list_spans(ctx: RequestContext[SpansQuery]) -> Spans:
    """Each period in which this principal could do this, with the entries that opened and closed it."""
    query = ctx.query
    asked = Check(query.principal, query.action, query.resource, query.kind)
    return await spans(ctx.query_context(), asked, query.limit, query.cursor)


@routes.add("GET", f"{LEDGER}/diff", "audit", query=DiffQuery, response=Diff)
async def list_diff(ctx: RequestContext[DiffQuery]) -> Diff:
    """Who gained and who lost this action between two points. `to` is the present by default.

    `limit` counts `gained` and `lost` together. A page can be short and still have a `next`.
    """
    query = ctx.query
    return await diff(
        ctx.query_context(),
        query.action,
        query.from_,
        query.to,
        under=query.under,
        principal=query.principal,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("POST", f"{LEDGER}/preview", "audit", query=PreviewQuery, body=Proposal, response=Preview)
async def preview_events(ctx: RequestContext[PreviewQuery]) -> Preview:
    """The results and the diff that submitting these events would have. Nothing is logged.

    For the next page of the diff, send the same body with `cursor`.
    """
    query = ctx.query
    body = await ctx.body(_proposal)
    return await preview(
        ctx.query_context(),
        body.events,
        body.action,
        atomic=query.atomic,
        under=query.under,
        principal=query.principal,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("GET", f"{LEDGER}/report/holdings", "audit", query=HoldingsQuery, response=Holdings)
async def report_holdings(ctx: RequestContext[HoldingsQuery]) -> Holdings:
    """Who holds what, and by which route."""
    query = ctx.query
    return await holdings(
        ctx.query_context(),
        under=query.under,
        at=query.at,
        action=query.action,
        principal=query.principal,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("GET", f"{LEDGER}/report/public", "audit", query=PublicQuery, response=PublicResources)
async def report_public(ctx: RequestContext[PublicQuery]) -> PublicResources:
    """What is open to everyone, or to any authenticated user."""
    query = ctx.query
    return await public(
        ctx.query_context(),
        under=query.under,
        at=query.at,
        action=query.action,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("GET", f"{LEDGER}/report/unmanaged", "audit", query=ReportQuery, response=UnmanagedResources)
async def report_unmanaged(ctx: RequestContext[ReportQuery]) -> UnmanagedResources:
    """What no user can manage, leaving aside the power that admins have as admins."""
    query = ctx.query
    return await unmanaged(
        ctx.query_context(), under=query.under, at=query.at, limit=query.limit, cursor=query.cursor
    )


@routes.add("GET", f"{LEDGER}/report/violations", "audit", query=ViolationsQuery, response=Events)
async def report_violations(ctx: RequestContext[ViolationsQuery]) -> Events:
    """The flagged and the refused events up to a point."""
    query = ctx.query
    since = None if query.since is None else parse_time("since", query.since)
    return await violations(
        ctx.query_context(),
        under=query.under,
        at=query.at,
        since=since,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add("POST", f"{LEDGER}/alerts", "audit", query=AlertsQuery, body=AlertRules, response=Alerts)
async def list_alerts(ctx: RequestContext[AlertsQuery]) -> Alerts:
    """The entries that meet these rules, in the order of the log. Nothing is logged or sent."""
    query = ctx.query
    rules = (await ctx.body(_rules)).rules
    return await alerts(
        ctx.query_context(),
        DEFAULT_RULES if rules is None else rules,
        after=query.after,
        through=query.through,
        cursor=query.cursor,
    )
