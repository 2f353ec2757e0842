"""Opening a review, deciding its items and signing it off.

An entry's id names its place in the review, and the log takes an id once. So of two reviewers who start
from the same entries, on any nodes, one gets that place, and the other has to look again.
"""

from collections.abc import Awaitable, Callable, Iterator, Sequence

import msgspec

from ledger.model import names
from ledger.model.entries import Entry
from ledger.model.errors import Conflict, Forbidden, Invalid, Overloaded, TooLarge, Unavailable
from ledger.model.events import ItemKey, ReviewDecided, ReviewEvent, ReviewOpened, ReviewSignedOff
from ledger.model.names import SYSTEM, quoted
from ledger.model.verdicts import APPLIED
from ledger.service.access.visibility import no_such
from ledger.service.batch import Submission
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.reviews.reading import LoadedReview, listing_at, record_of, sees_every_review, summary
from ledger.service.reviews.record import ReviewRecord, entry_id, read_openings
from ledger.wire.reviews import Decided, NewDecision, NewReview, NewSignOff, Review

MAX_NOTE_CHARACTERS = 2000
MAX_REVIEWERS = 100

_ATTEMPTS = 50
_ITEM_BYTES = 40_000  # Of one entry. With the longest note and names, it is still within an entry's limit.


async def open_review(context: QueryContext, new: NewReview) -> Review:
    """Fix a review's scope, position and items, and log that."""
    context.caller.require("review")
    if context.ledger is context.service.system:
        raise Forbidden("the system ledger has no reviews", field="ledger")
    if not sees_every_review(context):
        raise Forbidden(
            f"a token that is bound to a user opens a review only if the user is in {names.ADMIN_ROLE}",
            field="Authorization",
        )
    _check_new(new)
    note = _note(new.note)
    at = await _position(context, new)
    listing = await listing_at(context, new.under, at)

    async def compose() -> list[ReviewEvent]:
        async with context.ledger.reading(context.service.db) as connection:
            openings = await read_openings(connection, context.ledger)
        number = len(openings) + 1
        opening = ReviewOpened(
            actor=_actor(context),
            note=note,
            id=entry_id(number, 0),
            review=number,
            name=new.name,
            under=new.under,
            at=at,
            reviewers=tuple(dict.fromkeys(new.reviewers)),
            previous=await _last_signed_off(context, openings, new.under, at),
            total=len(listing.items),
            sha256=listing.sha256,
        )
        return [opening]

    (entry,) = await _commit(context, compose)
    return await summary(context, ReviewRecord.of(entry))


async def decide(context: QueryContext, number: int, new: NewDecision) -> Decided:
    """Keep or revoke items: all that the request means, or on any error none."""
    context.caller.require("review")
    note = _note(new.note)
    if (new.items is None) == (new.matching is None):
        raise Invalid("give either these, or a filter in `matching`", field="items")
    if new.items == ():
        raise Invalid("is empty", field="items")
    review = await LoadedReview.load(context, number)
    if new.matching is None:
        keys = [item.grant.key for item in review.listing.named(new.items or ())]
    else:
        keys = [item.grant.key for _, item in await review.matching(new.matching)]
    reviewer = context.caller.user or context.caller.person or context.caller.name

    def is_news(record: ReviewRecord, key: ItemKey) -> bool:
        made = record.decisions.get(key)
        if made is None or new.matching is not None:
            return made is None
        if made.by != reviewer and made.decision != new.decision and made.position > new.seen:
            raise Conflict(
                f"{quoted(made.by)} has decided to {made.decision} the {key.kind} of {quoted(key.principal)} "
                f"on {quoted(key.resource)}, at position {made.position}. Nothing was decided now; "
                "look at their decision before you overrule it",
                field="seen",
            )
        return (made.by, made.decision, made.note) != (reviewer, new.decision, note)

    async def compose() -> list[ReviewEvent]:
        record = await record_of(context, number)
        _require_open(record)
        news = [key async for some in in_chunks(keys) for key in some if is_news(record, key)]
        actor, first = _actor(context), len(record.positions)
        return [
            ReviewDecided(
                id=entry_id(number, step),
                actor=actor,
                note=note,
                review=number,
                step=step,
                decision=new.decision,
                items=some,
            )
            for step, some in enumerate(_in_entries(news), first)
        ]

    entries = await _commit(context, compose)
    count = sum(len(entry.event.items) for entry in entries if isinstance(entry.event, ReviewDecided))
    return Decided(count, await summary(context, await record_of(context, number)))


async def sign_off(context: QueryContext, number: int, new: NewSignOff) -> Review:
    """Close a review in which every item is decided. No decision can be made in it afterwards."""
    context.caller.require("review")
    note = _note(new.note)

    async def compose() -> list[ReviewEvent]:
        record = await record_of(context, number)
        _require_open(record)
        total = record.opening.total
        if undecided := total - len(record.decisions):
            raise Conflict(f"it has undecided items: {undecided:,} of {total:,}", field="review")
        if new.seen is not None and record.positions[-1] > new.seen:
            raise Conflict(
                f"more was decided at position {record.positions[-1]}; look at that before you sign off",
                field="seen",
            )
        revoked = len(record.revoked())
        step = len(record.positions)
        actor = _actor(context)
        return [
            ReviewSignedOff(
                id=entry_id(number, step),
                actor=actor,
                note=note,
                review=number,
                step=step,
                total=total,
                revoked=revoked,
            )
        ]

    await _commit(context, compose)
    return await summary(context, await record_of(context, number))


async def _last_signed_off(
    context: QueryContext, openings: list[ReviewRecord], under: str | None, at: int
) -> int | None:
    for opening in (each.opening for each in reversed(openings)):
        if (
            opening.under == under
            and opening.at <= at
            and (await record_of(context, opening.review)).signed_off
        ):
            return opening.review
    return None


async def _commit(context: QueryContext, compose: Callable[[], Awaitable[list[ReviewEvent]]]) -> list[Entry]:
    """Append what is composed from the log, and compose it again if someone else has taken its ids."""
    caller = context.caller
    for _ in range(_ATTEMPTS):
        if not (events := await compose()):
            return []
        submission = Submission(events, lambda state, event: APPLIED, caller.name, caller.token_id)
        try:
            return await context.service.append(caller, context.ledger, submission)
        except Invalid as error:
            if error.field != "id":
                raise
    raise Overloaded("others keep adding to this review first")


async def _position(context: QueryContext, new: NewReview) -> int:
    """The position that a review's `at` means. It must hold all that had happened by then."""
    at = await context.viewpoint(new.at)
    if at.pending:
        raise Unavailable("late entries are still being worked into the present; try again in a moment")
    if at.is_disturbed or (
        at.expired_by is not None and context.ledger.state.deadlines.first_due(at.expired_by)
    ):
        raise Invalid("no position holds just what had happened by that time; give a position", field="at")
    if new.under is not None and not await ChunkedReader(context, at).exists(new.under):
        raise no_such(new.under, "under")
    return at.position


def _check_new(new: NewReview) -> None:
    names.check_name("name", new.name if new.name.strip() else "")
    if new.under is not None:
        names.check_name("under", new.under)
    if (count := len(new.reviewers)) > MAX_REVIEWERS:
        raise TooLarge(f"there are {count:,}, and the limit is {MAX_REVIEWERS}", field="reviewers")
    for reviewer in new.reviewers:
        names.check_user("reviewers", reviewer)


def _note(text: str | None) -> str | None:
    note = (text or "").strip()
    names.check_text("note", note)
    if len(note) > MAX_NOTE_CHARACTERS:
        raise Invalid(f"has {len(note):,} characters, and the limit is {MAX_NOTE_CHARACTERS:,}", field="note")
    return note or None


def _actor(context: QueryContext) -> str:
    """A user's id, never their display name, which has to stay erasable. Any other token is the `client`."""
    return context.caller.user or context.caller.person or SYSTEM


def _require_open(record: ReviewRecord) -> None:
    if (signed := record.signed_off) is not None:
        raise Conflict(
            f"{quoted(signed.by)} has signed it off, at position {signed.position}", field="review"
        )


def _in_entries(keys: Sequence[ItemKey]) -> Iterator[tuple[ItemKey, ...]]:
    start = size = 0
    for index, key in enumerate(keys):
        length = len(msgspec.json.encode(key)) + 1
        if size + length > _ITEM_BYTES:
            yield tuple(keys[start:index])
            start, size = index, 0
        size += length
    if keys:
        yield tuple(keys[start:])
