"""Evidence of an access review: its items, who decided what, and the sign-off."""

from collections import Counter

from ledger.exporting.review_items import reach_in_words
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import NotFound
from ledger.model.events import is_of_review
from ledger.model.provenance import is_stand_in
from ledger.service.evidence.answer import CitingAnswer
from ledger.service.evidence.periods import time_in
from ledger.service.evidence.replayed import ReplayedContext
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.reviews.grants import grant_in
from ledger.service.reviews.reading import listing_of, presence, record_of, review_number
from ledger.service.reviews.record import ReviewRecord
from ledger.wire.evidence import Parameters
from ledger.wire.reviews import Attribution

_COLUMNS = (
    *("decision", "kind", "resource", "principal", "rights", "expires_at", "reach"),
    *("granted_by", "granted_at", "from_dump", "decided_by", "decided_at", "note", "since_then"),
)
_ORDER = ("revoke", "undecided", "keep")


async def review(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    """List what was revoked first. `since_then` says what had become of an item by `known_at`."""
    context = reader.context
    record = await _record(context, review_number(asked["review"]))
    opening = record.opening
    answer = CitingAnswer(f"Access review {opening.review}: {opening.name}", _COLUMNS)
    answer.require_room(opening.total)
    listing = await listing_of(context, opening)
    decided = {key: made.decision for key, made in record.decisions.items()}
    items = sorted(
        listing.items.values(), key=lambda item: _ORDER.index(decided.get(item.grant.key, "undecided"))
    )
    totals = Counter[str]()
    async for some in in_chunks(items):
        granting = await _entries(context, {item.since for item in some})
        standing = await reader.map(grant_in, [item.grant.key for item in some])
        for item, now in zip(some, standing, strict=True):
            grant, key, origin = item.grant, item.grant.key, granting[item.since]
            made = record.decisions.get(key)
            decision = decided.get(key, "undecided")
            totals[decision] += 1
            totals["standing"] += decision == "revoke" and now is not None
            answer.add(
                *(decision, key.kind, key.resource, key.principal, grant.rights or None, grant.expires_at),
                *(reach_in_words(item.reach), origin.event.actor, time_in(context, origin)),
                is_stand_in(origin.event) or None,
                *((made.by, made.recorded_at, made.note) if made else (None, None, None)),
                presence(grant, now),
                cites=[*grant.since, *([made.position] if made else [])],
            )
    answer.summary += [
        f"Signed off {_by(record.signed_off)}" if record.signed_off else "Not signed off.",
        f"Of {opening.total:,} items, {totals['keep']:,} kept, {totals['revoke']:,} revoked and "
        f"{totals['undecided']:,} undecided.",
        f"Revoked but still in force: {totals['standing']:,}.",
    ]
    scope = "the whole ledger" if opening.under is None else f"{opening.under} and all below it"
    answer.remarks.append(
        f"It covers {scope}, just after entry {opening.at}. It was opened {_by(record.opened)}"
    )
    answer.cite(record.positions)
    return answer


async def _record(context: QueryContext, number: int) -> ReviewRecord:
    """Read a review as far as `known_at`."""
    if isinstance(context, ReplayedContext):
        entries = [
            each for each in context.entries() if is_of_review(each.event) and each.event.review == number
        ]
    else:
        positions = [
            each for each in (await record_of(context, number)).positions if each <= context.last_known()
        ]
        stored = await _entries(context, set(positions))
        entries = [stored[position] for position in positions]
    if not entries:
        raise NotFound(f"there is no review {number} by entry {context.last_known()}", field="review")
    return ReviewRecord.of(entries[0]).after(entries[1:])


async def _entries(context: QueryContext, positions: set[int]) -> dict[int, Entry]:
    stored = await context.ledger.read_entries(context.service.db, positions)
    return {position: decode_entry(data) for position, data in stored.items()}


def _by(made: Attribution) -> str:
    return f"by {made.by} at {made.recorded_at:%Y-%m-%d %H:%M:%S} UTC."
