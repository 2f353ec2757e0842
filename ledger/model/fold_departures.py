"""The fold of what ends a bound token: when it was issued, and when its user was deleted."""

from msgspec.structs import replace

from ledger.model.changes import DepartureChange, TokenChange
from ledger.model.departures import Departure
from ledger.model.edit import Edit
from ledger.model.entries import Entry, time_in_mode
from ledger.model.events import ResourceDeleted, TokenIssued
from ledger.model.names import is_user
from ledger.model.senders import is_bound

DATED_TYPES = frozenset((ResourceDeleted, TokenIssued))


def note_dates(edit: Edit, entry: Entry, is_recording: bool) -> None:
    """Note a user's departure, or give a live bound token the time of its issue as `occurred_at`."""
    event, state = entry.event, edit.state
    if type(event) is TokenIssued:
        if event.user is not None and (issued := state.tokens.get(event.token_id)) is not None:
            edit.make(TokenChange(event.token_id, issued, replace(issued, occurred_at=entry.recorded_at)))
    elif (user := leaver_of(entry, is_recording)) is not None:
        known = state.departures.get(user)
        edit.make(DepartureChange(user, known, _departure_after(known, entry, is_recording)))


def leaver_of(entry: Entry, is_recording: bool) -> str | None:
    """The user who is gone by this entry, if any.

    A source's deletion counts even if it conflicts: the source has made it, and a late entry may yet let it
    through.
    """
    event = entry.event
    if type(event) is not ResourceDeleted or not is_user(event.resource):
        return None
    is_reported = is_recording and event.if_version is None and not is_bound(entry)
    if entry.outcome != "refused" or (is_reported and entry.reason == "conflict"):
        return event.resource
    return None


def _departure_after(known: Departure | None, deletion: Entry, is_recording: bool) -> Departure:
    """What is known of a name's departures once this deletion is logged."""
    happened_at = time_in_mode(deletion, is_recording)
    if known is not None and happened_at < known.happened_at:
        return Departure(deletion.position, deletion.recorded_at, known.happened, known.happened_at)
    return Departure(deletion.position, deletion.recorded_at, deletion.position, happened_at)
