"""Since when a ledger has known each fact, and the events that date a fact before a feed's message.

A feed begins in the middle: its first messages act on things that it never saw made. A `record` ledger
judges each message in order of time, so what a message rests on has to be logged with a time before it.
"""

from collections.abc import Hashable
from datetime import UTC, datetime, timedelta
from typing import TypeVar, cast

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import Entry
from ledger.model.events import Event
from ledger.model.provenance import INFERRED, is_from_dump, is_inferred
from ledger.model.state import State
from ledger.model.tree import closure

MOMENT = timedelta(microseconds=1)

_END = datetime.max.replace(tzinfo=UTC)
_EVENTS = set(events.EVENT_TYPES.values())

_Key = TypeVar("_Key", bound=Hashable)


class Chronology:
    """The earliest times at which a log speaks of each resource, row and membership.

    Refused entries count too, since one that came late may apply in order of time.
    """

    def __init__(self) -> None:
        self.flagged: list[Event] = []  # Those that have a time of their own.
        self._named: dict[str, datetime] = {}
        self._described: dict[str, datetime] = {}
        self._first_owners: dict[str, str | None] = {}
        self._witnessed: dict[str, datetime] = {}
        self._deleted: dict[str, datetime] = {}
        self._linked: dict[tuple[str, str], datetime] = {}
        self._granted: dict[tuple[str, str, str], datetime] = {}
        self._fed: set[tuple[str, str]] = set()
        self._first_dumped_row: datetime | None = None

    def take_in(self, entry: Entry) -> None:
        event = entry.event
        if type(event) not in _EVENTS:
            return
        event = cast(Event, event)
        time = event.occurred_at or entry.effective_at
        subject = events.subject_of(event)
        principals = _principals(event)
        for id in (subject, *principals, *filter(None, [getattr(event, "owner", None)])):
            _keep_earliest(self._named, id, time)
        for principal in principals:
            _keep_earliest(self._linked, (subject, principal), time)
        if is_from_dump(event):
            self._take_in_dumped(event, subject, time)
        elif not is_inferred(event):
            self._take_in_fed(event, subject, time)
        if type(event) is events.PermissionGranted and not is_from_dump(event):
            for right in event.allow:
                _keep_earliest(self._granted, (subject, event.principal, right), time)
        is_description = type(event) is events.ResourceCreated and (event.owner or event.name)
        if is_description and _keep_earliest(self._described, subject, time):
            self._first_owners[subject] = getattr(event, "owner", None)
        if type(event) is events.ResourceDeleted:
            _keep_earliest(self._deleted, subject, time)
        if entry.outcome == "flagged" and event.occurred_at is not None:
            self.flagged.append(event)

    def _take_in_dumped(self, event: Event, subject: str, time: datetime) -> None:
        if _principals(event) or getattr(event, "owner", None):
            _keep_earliest(self._witnessed, subject, time)
        if _principals(event) and events.is_acl_event(event) and not self.has_dumped_rows(time):
            self._first_dumped_row = time

    def _take_in_fed(self, event: Event, subject: str, time: datetime) -> None:
        self._fed.update((subject, principal) for principal in _principals(event))
        if events.is_creation(event) and (event.parent is None or self.is_witnessed(event.parent, time)):
            _keep_earliest(self._witnessed, subject, time)

    def first_named(self, id: str) -> datetime | None:
        return self._named.get(id)

    def first_owner(self, id: str) -> str | None:
        return self._first_owners.get(id)

    def is_named(self, id: str, by: datetime) -> bool:
        return _is_by(self._named.get(id), by)

    def is_described(self, id: str, by: datetime) -> bool:
        """Tell whether it had been created with an owner or a name, and not only as a stand-in."""
        return _is_by(self._described.get(id), by)

    def is_witnessed(self, id: str, by: datetime = _END) -> bool:
        """Tell whether its rows were known: a dump had shown them, or a feed its creation in such a place."""
        return _is_by(self._witnessed.get(id), by)

    def was_deleted(self, id: str, by: datetime) -> bool:
        """Tell whether it had been deleted, or something in which it was created."""
        owners = closure([id], lambda each: filter(None, [self.first_owner(each)]))
        return any(_is_by(self._deleted.get(each), by) for each in owners)

    def is_linked(self, id: str, principal: str, by: datetime = _END) -> bool:
        """Tell whether an event had set this row or membership, to any value."""
        return _is_by(self._linked.get((id, principal)), by)

    def was_granted(self, id: str, principal: str, right: str, by: datetime) -> bool:
        """Tell whether an event that is no dump's had granted this very right."""
        return _is_by(self._granted.get((id, principal, right)), by)

    def is_fed(self, id: str, principal: str) -> bool:
        """Tell whether a source has recorded a change to this row or membership, at any time."""
        return (id, principal) in self._fed

    def has_dumped_rows(self, by: datetime = _END) -> bool:
        return _is_by(self._first_dumped_row, by)


def is_restated(ledger: State) -> bool:
    """Tell whether the ledger judges its entries again in order of time, as a `record` one does."""
    return ledger.origin is not None and ledger.origin.settings.mode == "record"


def inferred(event: Event, time: datetime, reason: str) -> Event:
    """Date an event by `system` at this time, with a note that no source recorded it."""
    return replace(event, occurred_at=time, note=INFERRED + reason)


def _principals(event: Event) -> list[str]:
    if type(event) is events.PermissionGranted or type(event) is events.PermissionRevoked:
        return [event.principal]
    if type(event) is events.AclReplaced:
        return [row.principal for row in event.acl]
    return [event.member] if events.is_member_event(event) else []


def _keep_earliest(times: dict[_Key, datetime], key: _Key, time: datetime) -> bool:
    """Keep the time if it is the key's earliest, and tell whether it is."""
    if _is_by(times.get(key), time):
        return False
    times[key] = time
    return True


def _is_by(time: datetime | None, by: datetime) -> bool:
    return time is not None and time <= by
