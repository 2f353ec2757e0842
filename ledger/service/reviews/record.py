"""What the log says of a review. The index of ids finds its entries, and they are read verified."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Tampered
from ledger.model.events import ItemKey, ReviewDecided, ReviewOpened
from ledger.model.names import SYSTEM
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine import page_cache
from ledger.store import verified
from ledger.store.database import Connection
from ledger.store.event_ids import positions_of
from ledger.wire.reviews import Attribution, ItemDecision

_MOST_IDS = 1024


@dataclass(frozen=True)
class ReviewRecord:
    """A review as far as its entries at `positions` go. `decisions` has the last on each item."""

    opening: ReviewOpened
    opened: Attribution
    positions: tuple[int, ...]
    decisions: dict[ItemKey, ItemDecision] = field(default_factory=dict)
    signed_off: Attribution | None = None

    @classmethod
    def of(cls, opening: Entry) -> "ReviewRecord":
        assert isinstance(opening.event, ReviewOpened)
        return cls(opening.event, _attribution(opening), (opening.position,))

    def after(self, entries: Sequence[Entry]) -> "ReviewRecord":
        """The record with the review's next entries."""
        if not entries:
            return self
        decisions, signed_off = dict(self.decisions), None
        for entry in entries:
            made = _attribution(entry)
            if isinstance(event := entry.event, ReviewDecided):
                decision = ItemDecision(
                    made.position, made.by, made.recorded_at, made.note, decision=event.decision
                )
                decisions.update(dict.fromkeys(event.items, decision))
            else:
                signed_off = made
        positions = (*self.positions, *(entry.position for entry in entries))
        return replace(self, positions=positions, decisions=decisions, signed_off=signed_off)

    def revoked(self) -> list[ItemKey]:
        return [key for key, made in self.decisions.items() if made.decision == "revoke"]


def entry_id(review: int, step: int) -> str:
    """The id of one of a review's entries. No client can use it first, since it has a control character."""
    return f"\x1freview {review} {step}"


async def read_record(connection: Connection, ledger: LiveLedger, number: int) -> ReviewRecord | None:
    """Read a review, or what has been added to it since it was last read."""
    cache_key = ledger, "review", number
    record: ReviewRecord | None = page_cache.get(cache_key)
    if record is None:
        if not (opening := await _read_run(connection, ledger, [entry_id(number, 0)])):
            return None
        record = ReviewRecord.of(opening[0])
    count = 8
    while record.signed_off is None:
        steps = range(len(record.positions), len(record.positions) + count)
        entries = await _read_run(connection, ledger, (entry_id(number, step) for step in steps))
        record = record.after(entries)
        if len(entries) < count:
            break
        count = min(2 * count, _MOST_IDS)
    page_cache.put(cache_key, record, len(record.decisions))
    return record


async def read_openings(connection: Connection, ledger: LiveLedger) -> list[ReviewRecord]:
    """Read how each review began, in order."""
    found: list[ReviewRecord] = []
    while True:
        first = len(found) + 1
        entries = await _read_run(connection, ledger, (entry_id(n, 0) for n in range(first, first + 64)))
        found += map(ReviewRecord.of, entries)
        if len(entries) < 64:
            return found


async def _read_run(connection: Connection, ledger: LiveLedger, ids: Iterable[str]) -> list[Entry]:
    """Read the entries with the first of these ids. The log never has a later one without an earlier."""
    wanted = list(ids)
    size, root = ledger.size, ledger.tip.frontier.root()
    if not (positions := sorted(await positions_of(connection, ledger.name, wanted, size))):
        return []
    stored = await verified.read_entries_at(connection, ledger.name, size, root, positions)
    entries = [decode_entry(stored[position]) for position in positions]
    if [entry.event.id for entry in entries] != wanted[: len(entries)]:
        raise Tampered(f"ledger {ledger.name}: the index of ids does not match a review's entries")
    return entries


def _attribution(entry: Entry) -> Attribution:
    actor = entry.event.actor
    by = entry.client if actor == SYSTEM else actor
    return Attribution(entry.position, by, entry.recorded_at, entry.event.note)
