"""The routes of a ledger's access reviews."""

from collections.abc import AsyncGenerator, Iterable
from datetime import datetime

from ledger.client.base import AsyncBaseClient
from ledger.model.events import ItemKind, KeepOrRevoke
from ledger.model.points import Point
from ledger.wire.reviews import (
    Decided,
    ItemFilter,
    NewDecision,
    NewReview,
    NewRevocations,
    NewSignOff,
    Review,
    ReviewItem,
    ReviewItems,
    Reviews,
    Revocation,
    Revocations,
    Showing,
)


class AsyncReviews(AsyncBaseClient):
    """The part of `AsyncLedger` that is about reviews. A review is known by its number."""

    async def open_review(
        self,
        name: str,
        *,
        under: str | None = None,
        at: Point | str | None = None,
        reviewers: Iterable[str] = (),
        note: str | None = None,
    ) -> Review:
        """Open a review of a folder, or of the ledger. Its `reviewers` may use their own tokens."""
        point = at.isoformat() if isinstance(at, datetime) else at
        return await self.request(
            "POST", "reviews", Review, None, NewReview(name, under, point, _each(reviewers), note)
        )

    async def reviews(self) -> AsyncGenerator[Review, None]:
        """Iterate over the reviews, newest first."""
        async for page in self.pages("reviews", Reviews):
            for review in page.reviews:
                yield review

    async def review(self, number: int) -> Review:
        """Fetch a review with its totals."""
        return await self.request("GET", f"reviews/{number}", Review)

    async def review_items(
        self, number: int, *, show: Showing = "all", kind: ItemKind | None = None, text: str | None = None
    ) -> AsyncGenerator[ReviewItem, None]:
        """Iterate over a review's items, the most powerful first."""
        query = {"show": show, "kind": kind, "text": text}
        async for page in self.pages(f"reviews/{number}/items", ReviewItems, query):
            for item in page.items:
                yield item

    async def decide(
        self,
        number: int,
        decision: KeepOrRevoke,
        items: Iterable[str] | ItemFilter,
        *,
        note: str | None = None,
        seen: int = 0,
    ) -> Decided:
        """Keep or revoke the items with these ids, or all undecided ones that pass a filter.

        It raises `Conflict` if another reviewer has decided otherwise since the position `seen`.

            await ledger.decide(3, "keep", ItemFilter(show="unchanged"), note="As last quarter")
        """
        ids, matching = (None, items) if isinstance(items, ItemFilter) else (_each(items), None)
        body = NewDecision(decision, ids, matching, note, seen)
        return await self.request("POST", f"reviews/{number}/decisions", Decided, None, body, repeatable=True)

    async def sign_off(self, number: int, *, note: str | None = None, seen: int | None = None) -> Review:
        """Close a review in which all is decided. With `seen`, nothing may have been decided after that."""
        return await self.request("POST", f"reviews/{number}/sign-off", Review, None, NewSignOff(note, seen))

    async def carry_out(
        self,
        number: int,
        items: Iterable[str] | None = None,
        *,
        actor: str | None = None,
        new_owner: str | None = None,
    ) -> list[Revocation]:
        """In `enforce` mode, take away these revoked items, or all. One that still stands has a `failure`."""
        body = NewRevocations(None if items is None else _each(items), actor, new_owner)
        return (
            await self.request("POST", f"reviews/{number}/revocations", Revocations, None, body)
        ).revocations


def _each(texts: Iterable[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)
