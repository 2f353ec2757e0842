"""Access reviews."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from ledger.api.http.parameters import PageQuery, ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.events import ItemKind
from ledger.service.reviews import deciding, reading, revoking
from ledger.wire.reviews import (
    Decided,
    ItemFilter,
    NewDecision,
    NewReview,
    NewRevocations,
    NewSignOff,
    Review,
    ReviewItems,
    Reviews,
    Revocations,
    Showing,
)

routes = Routes()

REVIEW = f"{LEDGER}/reviews/{{review}}"

_new_review = msgspec.json.Decoder(NewReview)
_new_decision = msgspec.json.Decoder(NewDecision)
_new_sign_off = msgspec.json.Decoder(NewSignOff)
_new_revocations = msgspec.json.Decoder(NewRevocations)


class ItemsQuery(PageQuery, kw_only=True):
    show: Showing = "all"
    kind: ItemKind | None = None
    text: Annotated[str, Meta(description="Part of an id or a name")] = ""


@routes.add("POST", f"{LEDGER}/reviews", "review", body=NewReview, response=Review, status=201)
async def open_review(ctx: RequestContext[ReadQuery]) -> Review:
    """Open a review of a folder or of the ledger, at a fixed position."""
    return await deciding.open_review(ctx.query_context(), await ctx.body(_new_review))


@routes.add("GET", f"{LEDGER}/reviews", "audit", query=PageQuery, response=Reviews)
async def list_reviews(ctx: RequestContext[PageQuery]) -> Reviews:
    """The reviews with their totals, newest first."""
    return await reading.reviews(ctx.query_context(), limit=ctx.query.limit, cursor=ctx.query.cursor)


@routes.add("GET", REVIEW, "audit", response=Review)
async def get_review(ctx: RequestContext[ReadQuery]) -> Review:
    """One review, with its totals."""
    context = ctx.query_context()
    return await reading.summary(context, await reading.record_of(context, _number(ctx)))


@routes.add("GET", f"{REVIEW}/items", "audit", query=ItemsQuery, response=ReviewItems)
async def list_review_items(ctx: RequestContext[ItemsQuery]) -> ReviewItems:
    """A review's rows, memberships and ownerships with their decisions, the most powerful first."""
    query = ctx.query
    wanted = ItemFilter(query.show, query.kind, query.text)
    return await reading.items(
        ctx.query_context(), _number(ctx), wanted, limit=query.limit, cursor=query.cursor
    )


@routes.add("POST", f"{REVIEW}/decisions", "review", body=NewDecision, response=Decided)
async def decide_review_items(ctx: RequestContext[ReadQuery]) -> Decided:
    """Log a decision to keep or to revoke some items. It changes no access."""
    return await deciding.decide(ctx.query_context(), _number(ctx), await ctx.body(_new_decision))


@routes.add("POST", f"{REVIEW}/sign-off", "review", body=NewSignOff, response=Review)
async def sign_off_review(ctx: RequestContext[ReadQuery]) -> Review:
    """Sign off a review in which every item is decided. Its decisions are final from then on."""
    return await deciding.sign_off(ctx.query_context(), _number(ctx), await ctx.body(_new_sign_off))


@routes.add("POST", f"{REVIEW}/revocations", "review", body=NewRevocations, response=Revocations)
async def carry_out_revokes(ctx: RequestContext[ReadQuery]) -> Revocations:
    """In `enforce` mode, submit the events that take revoked items away. It needs the scope submit too."""
    return await revoking.carry_out(ctx.query_context(), _number(ctx), await ctx.body(_new_revocations))


def _number(ctx: RequestContext[Any]) -> int:
    return reading.review_number(ctx.request.match_info["review"])
