"""An entry: an event as the log holds it. docs/reference/format.md describes it.

An entry is encoded once. Those bytes are hashed, stored and served, and never made again.
"""

from datetime import UTC, datetime
from typing import Literal, get_args

import msgspec
from msgspec import Struct

from ledger.model.corrections import Fact
from ledger.model.errors import Invalid, LedgerError
from ledger.model.events import (
    AclRow,
    KeyRotated,
    LedgerRestated,
    LoggedEvent,
    NamesErased,
    NamesSet,
    ProjectionDiverged,
    ProjectionRepaired,
    ReviewEvent,
    RightAdded,
    is_expiry,
    is_temporary,
)

FORMAT = 2
MAX_ENTRY_BYTES = 65_535  # An entry bundle gives each entry a 16-bit length.

BOOKKEEPING = frozenset(
    (KeyRotated, NamesSet, NamesErased, LedgerRestated, RightAdded, ProjectionDiverged, ProjectionRepaired)
).union(get_args(ReviewEvent))

Outcome = Literal["applied", "flagged", "refused"]
Reason = Literal["not_found", "forbidden", "conflict", "aborted"]
Status = Literal["draft", "published", "modified", "pending_delete"]


class Seed(Struct, frozen=True, gc=False, omit_defaults=True, forbid_unknown_fields=True):
    """A resource that exists from position 0."""

    resource: str
    kind: str
    name: str | None = None
    parent: str | None = None
    rows: tuple[AclRow, ...] = ()


class Effect(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """What the rule set decided, beyond what the event says. With it, the fold needs no rules."""

    # A new resource's parent, where the event names none, and its owner, if it has one.
    parent: str | None = None
    owner: str | None = None

    # The resource's flag and status from now on. Left out, they stay; a new resource inherits.
    inherit: bool | None = None
    status: Status | None = None

    # The resource's rows from now on: these, or a copy of those that `rows_from` has.
    rows: tuple[AclRow, ...] | None = None
    rows_from: str | None = None

    # The rights for which each shorthand in the event stands, and whether a grant replaces the
    # principal's row, as against merging into it.
    means: dict[str, tuple[str, ...]] | None = None
    replace: bool = False

    # What a recursive ACL event does to each descendant (of `only_kind`, if that is given): the
    # `same` change, or it loses its rows and is made to `inherit`.
    below: Literal["same", "inherit"] | None = None
    only_kind: str | None = None

    # A deletion removes only what has this status and nothing left below it. The rest gets `status`.
    only_status: Status | None = None

    # A publication removes the resource and all below it.
    remove: bool = False

    # At position 0: what exists from the start, and whether things sit in their owner, not a parent.
    seeds: tuple[Seed, ...] = ()
    sits_in_owner: bool = False
    # What a deleted principal owned is left with no owner.
    disown: bool = False
    # A deleted user may do nothing, not even what a stranger may, until a later entry has them in `unbar`.
    bar: bool = False
    unbar: tuple[str, ...] = ()
    # What a correction sets, in order.
    facts: tuple[Fact, ...] = ()


NO_EFFECT = Effect()


class Entry(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    v: Literal[1]
    position: int
    recorded_at: datetime
    effective_at: datetime
    client: str  # The name of the token that submitted the event, and its id.
    client_id: str | None = None
    event: LoggedEvent
    outcome: Outcome
    reason: Reason | None = None
    detail: str | None = None
    late: bool = False
    shared_id: bool = False  # Another sender had used the event's id.
    effect: Effect | None = None


def time_of(entry: Entry) -> datetime:
    """When the entry's event happened. For a late entry, that can be before its `effective_at`."""
    occurred_at = entry.event.occurred_at
    return occurred_at.astimezone(UTC) if entry.late and occurred_at else entry.effective_at


def time_in_mode(entry: Entry, is_recording: bool) -> datetime:
    """When the entry counts as having happened. In `enforce` mode a late one counts from its arrival."""
    return time_of(entry) if is_recording else entry.effective_at


def is_bookkeeping(event: LoggedEvent) -> bool:
    """Whether the event is about the ledger itself, and so has no place among the things that happened."""
    return type(event) in BOOKKEEPING


def changes_state(entry: Entry) -> bool:
    """Whether the entry can change a fact. Only such an entry sets a floor under later `effective_at`."""
    return entry.outcome != "refused" and (entry.effect is not None or not is_bookkeeping(entry.event))


def needs_format_2(entry: Entry) -> bool:
    """Whether a release that knows only format 1 would stop at this entry."""
    if entry.effect is not None and (entry.effect.bar or entry.effect.unbar):
        return True
    event = entry.event
    if is_temporary(event) or is_expiry(event):
        return True
    if entry.shared_id or getattr(event, "strict", False):
        return True
    return is_bookkeeping(event) or getattr(event, "ownerless", False) or (entry.effect or NO_EFFECT).disown


class UnreadableEntry(LedgerError):
    """These bytes are not an entry that this release understands."""


_encoder = msgspec.json.Encoder()
_decoder = msgspec.json.Decoder(Entry)


def encode_entry(entry: Entry) -> bytes:
    """Encode an entry for the log. Raises `Invalid`, naming the longest field, if it is too long."""
    data = _encoder.encode(entry)
    if len(data) > MAX_ENTRY_BYTES:
        fields = msgspec.to_builtins(entry.event)
        longest = max(fields, key=lambda field: len(_encoder.encode(fields[field])))
        raise Invalid(
            f"makes the entry {len(data):,} bytes long, and the limit is {MAX_ENTRY_BYTES:,}", field=longest
        )
    return data


def decode_entry(data: bytes) -> Entry:
    """Decode an entry of the log, or raise `UnreadableEntry`.

    Unknown fields are an error: an older release must stop at a newer entry, not misread it.
    """
    try:
        return _decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise UnreadableEntry(f"not an entry of format {FORMAT}: {error}") from None
