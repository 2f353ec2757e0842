"""Who belongs to what, who owns what, and what became of those who have left."""

from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from ledger.api.http.parameters import At, KnownAt, PageQuery, ReadQuery, WithNames
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.api.routes.evidence import ZIP, zip_response
from ledger.service.leavers.evidence import leavers_evidence
from ledger.service.leavers.report import leavers
from ledger.service.queries import people
from ledger.wire.leavers import LeaverFindings, LeaverList
from ledger.wire.people import Memberships, OwnedResources

routes = Routes()

_leavers = msgspec.json.Decoder(LeaverList)

Effective = Annotated[bool, Meta(description="Also through groups within groups")]


class PeopleQuery(PageQuery, kw_only=True):
    at: At | None = None
    known_at: KnownAt | None = None


class MembersQuery(PeopleQuery, kw_only=True):
    group: str
    effective: Effective = False


class GroupsQuery(PeopleQuery, kw_only=True):
    member: str
    effective: Effective = False


class OwnedQuery(PeopleQuery, kw_only=True):
    owner: str


class LeaversEvidenceQuery(ReadQuery, kw_only=True):
    at: At | None = None
    known_at: KnownAt | None = None
    names: WithNames = False


@routes.add(
    "GET", f"{LEDGER}/members", "audit", query=MembersQuery, response=Memberships, operation_id="members"
)
async def list_members(ctx: RequestContext[MembersQuery]) -> Memberships:
    """The members of a group or a role, in order."""
    query = ctx.query
    return await people.members(
        ctx.query_context(),
        query.group,
        effective=query.effective,
        at=query.at,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add(
    "GET", f"{LEDGER}/groups", "audit", query=GroupsQuery, response=Memberships, operation_id="groups"
)
async def list_groups(ctx: RequestContext[GroupsQuery]) -> Memberships:
    """The groups and roles of a user or a group, in order."""
    query = ctx.query
    return await people.groups(
        ctx.query_context(),
        query.member,
        effective=query.effective,
        at=query.at,
        limit=query.limit,
        cursor=query.cursor,
    )


@routes.add(
    "GET", f"{LEDGER}/owned", "audit", query=OwnedQuery, response=OwnedResources, operation_id="owned"
)
async def list_owned(ctx: RequestContext[OwnedQuery]) -> OwnedResources:
    """The resources and groups that have this owner, in order."""
    query = ctx.query
    return await people.owned(
        ctx.query_context(), query.owner, at=query.at, limit=query.limit, cursor=query.cursor
    )


@routes.add(
    "POST", f"{LEDGER}/report/leavers", "audit", query=PeopleQuery, body=LeaverList, response=LeaverFindings
)
async def report_leavers(ctx: RequestContext[PeopleQuery]) -> LeaverFindings:
    """What each of these people holds, and held and did after their last day. The list is not kept.

    For the next page, send the same body with `cursor`.
    """
    query = ctx.query
    listed = await ctx.body(_leavers)
    return await leavers(ctx.query_context(), listed, at=query.at, limit=query.limit, cursor=query.cursor)


@routes.add(
    "POST", f"{LEDGER}/evidence/leavers", "audit", query=LeaversEvidenceQuery, body=LeaverList, media_type=ZIP
)
async def get_leavers_evidence(ctx: RequestContext[LeaversEvidenceQuery]) -> web.Response:
    """The leavers report as a signed evidence file."""
    listed = await ctx.body(_leavers)
    name, data = await leavers_evidence(ctx.query_context(), listed, at=ctx.query.at, names=ctx.query.names)
    return zip_response(name, data)
