"""Since when a ledger has known each fact, and the events that date a fact before a feed's message.

A feed begins in the middle: its first messages act on things that it never saw made. A `record` ledger
judges each message in order of time, so what a message rests on has to be logged with a time before it.
"""

from collections.abc import Hashable
from datetime import datetime, timedelta
from typing import TypeVar

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import Entry
from ledger.model.events import Event
from ledger.model.provenance import INFERRED, is_from_dump, is_inferred

MOMENT = timedelta(microseconds=1)

_Key = TypeVar("_Key", bound=Hashable)


class Chronology:
    """The earliest times at which a log speaks of each resource, row and membership.

    Refused entries count too, since one that came late may apply in order of time.
    """

    def __init__(self) -> None:
        self.has_dump = False
        self.flagged: list[Event] = []  # Those that have a time of their own.
        self._named: dict[str, datetime] = {}
        self._created: dict[str, datetime] = {}
        self._witnessed: dict[str, datetime] = {}
        self._linked: dict[tuple[str, str], datetime] = {}

    def take_in(self, entry: Entry) -> None:
        event = entry.event
        if not isinstance(event, Event):
            return
        time = event.occurred_at or entry.effective_at
        subject = events.subject_of(event)
        others = _principals(event)
        for id in (subject, *others, *filter(None, [getattr(event, "owner", None)])):
            _keep_earliest(self._named, id, time)
        for principal in others:
            _keep_earliest(self._linked, (subject, principal), time)
        if is_from_dump(event):
            self.has_dump = True
        if is_from_dump(event) or (events.is_creation(event) and not is_inferred(event)):
            _keep_earliest(self._witnessed, subject, time)
        if isinstance(event, events.ResourceCreated) and (event.owner or event.name):
            _keep_earliest(self._created, subject, time)
        if entry.outcome == "flagged" and event.occurred_at is not None:
            self.flagged.append(event)

    def first_named(self, id: str) -> datetime | None:
        return self._named.get(id)

    def is_named(self, id: str, by: datetime) -> bool:
        return _is_by(self._named.get(id), by)

    def is_described(self, id: str, by: datetime) -> bool:
        """Tell whether it had been created with an owner or a name, and not only as a stand-in."""
        return _is_by(self._created.get(id), by)

    def is_witnessed(self, id: str, by: datetime) -> bool:
        """Tell whether a dump had shown it, or a feed its creation. From then on its rows are known."""
        return _is_by(self._witnessed.get(id), by)

    def is_linked(self, id: str, principal: str, by: datetime) -> bool:
        """Tell whether an event had set this row or membership, to any value."""
        return _is_by(self._linked.get((id, principal)), by)


def inferred(event: Event, time: datetime, reason: str) -> Event:
    """Date an event by `system` at this time, with a note that no source recorded it."""
    return replace(event, occurred_at=time, note=INFERRED + reason)


def _principals(event: Event) -> list[str]:
    if isinstance(event, events.PermissionGranted | events.PermissionRevoked):
        return [event.principal]
    if isinstance(event, events.AclReplaced):
        return [row.principal for row in event.acl]
    return [event.member] if events.is_member_event(event) else []


def _keep_earliest(times: dict[_Key, datetime], key: _Key, time: datetime) -> None:
    if not _is_by(times.get(key), time):
        times[key] = time


def _is_by(time: datetime | None, by: datetime) -> bool:
    return time is not None and time <= by
