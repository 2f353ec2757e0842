"""Access reviews: their items, the decisions on them, and the requests that make both."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from ledger.model.events import ItemKind, KeepOrRevoke, Position
from ledger.wire.ledgers import Result
from ledger.wire.questions import Dated, OpenTo

Presence = Literal["same", "changed", "gone"]
Showing = Literal["all", "undecided", "kept", "revoked", "outstanding", "unchanged", "changed"]


class NewReview(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A review to open: of `under` and all below it, or of the whole ledger. `at` is by default the present.

    `reviewers` are the users whose own tokens may see and decide it.
    """

    name: str
    under: str | None = None
    at: Position | str | None = None
    reviewers: tuple[str, ...] = ()
    note: str | None = None


class Attribution(Struct, frozen=True, gc=False):
    """Who made an entry of a review, and when. `by` is a user, or else the name of a token."""

    position: int
    by: str
    recorded_at: datetime
    note: str | None = None


class ItemDecision(Attribution, frozen=True, gc=False, kw_only=True):
    """The last decision on an item."""

    decision: KeepOrRevoke


class ReviewTotals(Struct):
    """A review's items by decision. `outstanding` counts the revoked ones that still stand today."""

    items: int
    undecided: int
    kept: int
    revoked: int
    outstanding: int


class Review(Struct):
    """A review of the state just after the position `at`.

    `previous` is the last review of the same scope that had been signed off when this one was opened.
    `last_entry` is the position of its own last entry, which a request can give as `seen`.
    """

    number: int
    name: str
    under: str | None
    at: int
    reviewers: tuple[str, ...]
    previous: int | None
    opened: Attribution
    signed_off: Attribution | None
    last_entry: int
    totals: ReviewTotals


class Reviews(Dated):
    reviews: list[Review]
    next: str | None


class Reach(Struct, frozen=True, gc=False, omit_defaults=True):
    """The most that an item gives. Denies, and other ways to the same access, are not subtracted.

    It gives `users` users the `right` on `resources` of the review's resources, and some right on
    `all_resources`. The `right` is `admin` for that role, and None if the item gives none there.
    """

    right: str | None
    resources: int
    all_resources: int
    users: int
    open_to: OpenTo | None = None  # Then also users whom the ledger does not know have it.


class Grantor(Struct, frozen=True, gc=False):
    """The entry that brought an item about. If it came `from_dump`, the item is that old or older."""

    position: int
    by: str
    granted_at: datetime
    from_dump: bool = False


class ReviewItem(Struct, kw_only=True):
    """Something that can be taken away from `principal`: a row on `resource`, a place in it, or owning it.

    `last_decision` is that of the previous review. The item is `unchanged` if it was kept there, and is the
    same grant leading to the same grants. `today` compares it with the present.
    """

    id: str
    kind: ItemKind
    resource: str
    principal: str
    rights: tuple[str, ...]
    expires_at: datetime | None
    reach: Reach
    granted: Grantor
    last_decision: KeepOrRevoke | None
    unchanged: bool
    decision: ItemDecision | None
    today: Presence


class ReviewItems(Dated):
    """A page of a review's items, the most powerful first. `total` counts all that pass the filters."""

    review: Review
    items: list[ReviewItem]
    total: int
    next: str | None


class ItemFilter(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Which items are meant. `text` is part of an id or a name."""

    show: Showing = "all"
    kind: ItemKind | None = None
    text: str = ""


class NewDecision(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A decision on the `items` with these ids, or on all undecided ones that are `matching` a filter.

    It overrules another reviewer only if their decision is no later than the position `seen`.
    """

    decision: KeepOrRevoke
    items: tuple[str, ...] | None = None
    matching: ItemFilter | None = None
    note: str | None = None
    seen: Position = 0


class Decided(Struct):
    """How many decisions were logged, and the review with them. A repeat of one's own is not logged."""

    decided: int
    review: Review


class NewSignOff(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A sign-off. With `seen`, it fails if anything was decided after that position."""

    note: str | None = None
    seen: Position | None = None


class NewRevocations(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """The revokes to carry out: these `items`, or by default all that are outstanding.

    The `actor` is by default the token's user, or else `system`. What was owned goes to `new_owner`.
    """

    items: tuple[str, ...] | None = None
    actor: str | None = None
    new_owner: str | None = None


class Revocation(Struct, omit_defaults=True):
    """What became of one revoke: the `result` of its event, or why it was `skipped`."""

    item: str
    kind: ItemKind
    resource: str
    principal: str
    result: Result | None = None
    skipped: str | None = None

    @property
    def failure(self) -> str | None:
        """Why the item still stands, if it does."""
        is_refused = self.result is not None and self.result.outcome == "refused"
        return self.result.detail or "refused" if self.result and is_refused else self.skipped


class Revocations(Struct):
    revocations: list[Revocation]
    review: Review
