"""What a rule set says of an event, and how that becomes the log's next entry."""

from datetime import UTC, datetime

from msgspec import Struct

from ledger.model.entries import Effect, Entry, Outcome, Reason
from ledger.model.errors import Invalid
from ledger.model.events import LedgerRestated, LoggedEvent, is_temporary
from ledger.model.head import Head

MAX_DETAIL_CHARACTERS = 1000


class Verdict(Struct, frozen=True, gc=False):
    """A rule set's decision on one event: the outcome, the reason for it, and the effect."""

    outcome: Outcome
    reason: Reason | None = None
    detail: str | None = None
    effect: Effect | None = None


APPLIED = Verdict("applied")


def next_entry(
    head: Head, event: LoggedEvent, verdict: Verdict, client: str, now: datetime, client_id: str | None = None
) -> Entry:
    """The entry that follows `head`. Neither of its times goes back, whatever the clock does.

    Raises `Invalid` for a grant that would end before it began.
    """
    recorded_at = now if now > head.recorded_at else head.recorded_at
    if is_temporary(event) and event.occurred_at is None and (event.expires_at or now) <= recorded_at:
        raise Invalid("has passed; a grant that was made in the past needs occurred_at", field="expires_at")
    effective_at = recorded_at
    late = False
    if (occurred_at := event.occurred_at) is not None and occurred_at < recorded_at:
        late = occurred_at < head.effective_at or occurred_at < head.latest
        effective_at = head.effective_at if occurred_at < head.effective_at else occurred_at.astimezone(UTC)
    elif type(event) is LedgerRestated and verdict.effect is not None:
        effective_at = head.effective_at  # Or it would make late all that its feed has yet to send.
    detail = verdict.detail
    if detail is not None and len(detail) > MAX_DETAIL_CHARACTERS:
        detail = detail[: MAX_DETAIL_CHARACTERS - 1] + "…"
    return Entry(
        v=1,
        position=head.position + 1,
        recorded_at=recorded_at,
        effective_at=effective_at,
        client=client,
        client_id=client_id,
        event=event,
        outcome=verdict.outcome,
        reason=verdict.reason,
        detail=detail,
        late=late,
        effect=verdict.effect,
    )
