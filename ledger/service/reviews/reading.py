"""Reading reviews: who may, their totals, and their items."""

from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from ledger.model.entries import decode_entry, time_in_mode
from ledger.model.errors import Invalid, NotFound, Unavailable
from ledger.model.events import ItemKey, ReviewOpened
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, quoted
from ledger.model.provenance import is_stand_in
from ledger.rules import rules_of
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.service.reviews.grants import Grant, digest_of, find_network, grant_in
from ledger.service.reviews.reach import Ranked, ranked
from ledger.service.reviews.record import ReviewRecord, read_openings, read_record
from ledger.store import clock
from ledger.wire.reviews import (
    Grantor,
    ItemFilter,
    Presence,
    Review,
    ReviewItem,
    ReviewItems,
    Reviews,
    ReviewTotals,
)

EVERY_ITEM = ItemFilter()

_Index = Annotated[int, Meta(ge=0)]


@dataclass(frozen=True)
class ReviewListing:
    """The items of a scope at a position: by id, the most powerful first."""

    items: dict[str, Ranked]
    sha256: str

    def named(self, ids: Iterable[str]) -> list[Ranked]:
        """The items with these ids, each once. Raises `Invalid` for an id that is none of them."""
        try:
            return [self.items[id] for id in dict.fromkeys(ids)]
        except KeyError as error:
            raise Invalid(f"{quoted(error.args[0])} is no item of this review", field="items") from None


async def listing_at(context: QueryContext, under: str | None, position: int) -> ReviewListing:
    """Work out what a review of this scope at this position holds."""
    ledger = context.ledger
    cache_key = ledger, "review items", under, position
    listing: ReviewListing | None = page_cache.get(cache_key)
    if listing is None:
        assert ledger.state.origin is not None
        rules = rules_of(ledger.state.origin, position)
        network = await find_network(ChunkedReader(context, Viewpoint(position)), rules, under)
        items = {item.id: item for item in await ranked(rules, network)}
        listing = ReviewListing(items, await digest_of(network.grants))
    page_cache.put(cache_key, listing, len(listing.items))
    return listing


def sees_every_review(context: QueryContext) -> bool:
    """Whether the token is bound to no user, or to one of the ledger's admins."""
    user = context.caller.user
    if user is None:
        return True
    state = context.ledger.state
    deadline = state.member_deadlines(ADMIN_ROLE).get(user)
    return ADMIN_ROLE in state.groups(user) and (deadline is None or deadline.timestamp() > clock.latest())


def _sees(context: QueryContext, record: ReviewRecord) -> bool:
    user = context.caller.user or ""
    is_named = user in record.opening.reviewers and context.visibility.is_self(user, record.opened.position)
    return is_named or sees_every_review(context)


def review_number(text: str) -> int:
    """Read a review's number from a path."""
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise NotFound(f"there is no review {quoted(text)}", field="review")
    return int(text)


async def record_of(context: QueryContext, number: int) -> ReviewRecord:
    """Read a review. Raises `NotFound` if there is none that the caller may see."""
    async with context.ledger.reading(context.service.db) as connection:
        record = await read_record(connection, context.ledger, number)
    if record is None or not _sees(context, record):
        raise NotFound(f"there is no review {number}", field="review")
    return record


async def listing_of(context: QueryContext, opening: ReviewOpened) -> ReviewListing:
    """A review's items, which must be those that its opening commits to."""
    listing = await listing_at(context, opening.under, opening.at)
    if listing.sha256 != opening.sha256:
        raise Unavailable(
            f"review {opening.review}: the items found at position {opening.at} are not those that it was "
            "opened with. Verify the ledger's projections"
        )
    return listing


async def grants_today(context: QueryContext, keys: Sequence[ItemKey]) -> list[Grant | None]:
    """Each item as the present has it."""
    await context.viewpoint(None)  # It logs the ends that are due.
    return [grant_in(context.ledger.state, key) async for some in in_chunks(keys) for key in some]


def presence(then: Grant, today: Grant | None) -> Presence:
    return "gone" if today is None else "same" if today == then else "changed"


async def summary(context: QueryContext, record: ReviewRecord) -> Review:
    """Describe a review, with its totals."""
    opening, revoked, decided = record.opening, record.revoked(), len(record.decisions)
    totals = ReviewTotals(
        items=opening.total,
        undecided=opening.total - decided,
        kept=decided - len(revoked),
        revoked=len(revoked),
        outstanding=sum(grant is not None for grant in await grants_today(context, revoked)),
    )
    return Review(
        number=opening.review,
        name=opening.name,
        under=opening.under,
        at=opening.at,
        reviewers=opening.reviewers,
        previous=opening.previous,
        opened=record.opened,
        signed_off=record.signed_off,
        last_entry=record.positions[-1],
        totals=totals,
    )


async def reviews(context: QueryContext, *, limit: int = 100, cursor: str | None = None) -> Reviews:
    """List the reviews that the caller may see, newest first."""
    pager = Pager(int, cursor, limit, "reviews", context.ledger.name)
    async with context.ledger.reading(context.service.db) as connection:
        openings = await read_openings(connection, context.ledger)
    numbers = [each.opening.review for each in reversed(openings) if _sees(context, each)]
    shown, next_cursor = pager.page(
        [n for n in numbers if pager.after is None or n < pager.after], Pin(0), int
    )
    found = [await summary(context, await record_of(context, number)) for number in shown]
    return Reviews(found, next_cursor, pending=context.ledger.is_pending)


@dataclass(frozen=True)
class LoadedReview:
    """A review with its items, and the previous one with its own."""

    context: QueryContext
    record: ReviewRecord
    listing: ReviewListing
    previous: tuple[ReviewRecord, ReviewListing] | None

    @classmethod
    async def load(cls, context: QueryContext, number: int) -> "LoadedReview":
        record = await record_of(context, number)
        previous = None
        if record.opening.previous is not None:
            async with context.ledger.reading(context.service.db) as connection:
                earlier = await read_record(connection, context.ledger, record.opening.previous)
            if earlier is not None:
                previous = earlier, await listing_of(context, earlier.opening)
        return cls(context, record, await listing_of(context, record.opening), previous)

    async def matching(self, wanted: ItemFilter) -> list[tuple[int, Ranked]]:
        """The items that pass a filter, each with its place among all."""
        await self.context.viewpoint(None)
        phonebook = await Phonebook.open(self.context)
        text = wanted.text.strip().casefold()

        def has_text(view: View, id: str) -> bool:
            name = node.name or "" if (node := view.node(id)) else ""
            is_unbound = self.context.caller.user is None
            return any(text in each.casefold() for each in (id, name * is_unbound, *phonebook.texts_of(id)))

        def passes(item: Ranked) -> bool:
            key, state = item.grant.key, self.context.ledger.state
            if wanted.kind not in (None, key.kind) or not self._is_shown(item, wanted.show):
                return False
            return not text or has_text(state, key.resource) or has_text(state, key.principal)

        numbered = enumerate(self.listing.items.values())
        return [each async for some in in_chunks(numbered) for each in some if passes(each[1])]

    async def presented(self, items: Sequence[Ranked]) -> list[ReviewItem]:
        """Give items their grantors, their decisions, and how they stand today."""
        grantors = await _grantors(self.context, {item.since for item in items})
        today = await grants_today(self.context, [item.grant.key for item in items])
        earlier = self.previous[0].decisions if self.previous else {}
        return [
            ReviewItem(
                id=item.id,
                kind=(key := item.grant.key).kind,
                resource=key.resource,
                principal=key.principal,
                rights=item.grant.rights,
                expires_at=item.grant.expires_at,
                reach=item.reach,
                granted=grantors[item.since],
                last_decision=earlier[key].decision if key in earlier else None,
                unchanged=self._is_unchanged(item),
                decision=self.record.decisions.get(key),
                today=presence(item.grant, now),
            )
            for item, now in zip(items, today, strict=True)
        ]

    async def each_item(self, wanted: ItemFilter = EVERY_ITEM) -> AsyncIterator[list[ReviewItem]]:
        """Yield all items that pass a filter, in order and some at a time, for as long as the token works."""
        async for some in in_chunks(await self.matching(wanted)):
            self.context.service.admit(self.context.caller, self.context.ledger)
            yield await self.presented([item for _, item in some])

    def _is_shown(self, item: Ranked, show: str) -> bool:
        if show in ("unchanged", "changed"):
            return self._is_unchanged(item) == (show == "unchanged")
        made = self.record.decisions.get(item.grant.key)
        decided = "undecided" if made is None else "kept" if made.decision == "keep" else "revoked"
        if show == "outstanding":
            return decided == "revoked" and grant_in(self.context.ledger.state, item.grant.key) is not None
        return show in ("all", decided)

    def _is_unchanged(self, item: Ranked) -> bool:
        if self.previous is None or (then := self.previous[1].items.get(item.id)) is None:
            return False
        was_kept = self.previous[0].decisions[item.grant.key].decision == "keep"
        return was_kept and (then.grant, then.behind) == (item.grant, item.behind)


async def items(
    context: QueryContext,
    number: int,
    wanted: ItemFilter = EVERY_ITEM,
    *,
    limit: int = 100,
    cursor: str | None = None,
) -> ReviewItems:
    """List a page of a review's items. Their order is fixed, so deciding some makes no page skip any."""
    pager = Pager(_Index, cursor, limit, "review items", context.ledger.name, number, wanted)
    review = await LoadedReview.load(context, number)
    matching = await review.matching(wanted)
    rest = [each for each in matching if pager.after is None or each[0] > pager.after]
    page, next_cursor = pager.page(rest, Pin(0), lambda each: each[0])
    shown = await review.presented([item for _, item in page])
    described = await summary(context, review.record)
    return ReviewItems(described, shown, len(matching), next_cursor, pending=context.ledger.is_pending)


async def _grantors(context: QueryContext, positions: set[int]) -> dict[int, Grantor]:
    found = {}
    for position, data in (await context.ledger.read_entries(context.service.db, positions)).items():
        entry = decode_entry(data)
        when = time_in_mode(entry, context.ledger.state.is_recording)
        is_older = is_stand_in(entry.event)
        found[position] = Grantor(position, entry.event.actor, when, is_older)
    return found
