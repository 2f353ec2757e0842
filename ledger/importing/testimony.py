"""Which kind of source has spoken of each resource and group, and when: a dump, a feed, or neither."""

from collections.abc import Callable, Hashable
from datetime import datetime
from typing import TypeVar, cast

from ledger.model import events
from ledger.model.entries import Entry
from ledger.model.events import Event
from ledger.model.provenance import is_from_dump, is_inferred

# What a feed can report of a resource. Of a group it reports members, under their own names.
ACL = "acl"
OWNER = "owner"

ANYTHING = ""  # In place of an id.
ACL_NOT_SHOWN = {ACL: "not shown"}  # The context of an event from a dump that lacks the resource's rows.

_Key = TypeVar("_Key", bound=Hashable)

_EVENTS = set(events.EVENT_TYPES.values())


class Testimony:
    """Gathered from a ledger's events, whatever their verdicts."""

    def __init__(self) -> None:
        self.stand_ins: set[str] = set()
        self.last_changed: dict[str, datetime] = {}
        self._first_shown: dict[str, datetime] = {}
        self._last_dumped: dict[str, datetime] = {}
        self._last_acl_dumped: dict[str, datetime] = {}
        self._first_owned: dict[str, datetime] = {}
        self._first_reported: dict[tuple[str, str], datetime] = {}

    def take_in(self, entry: Entry) -> None:
        if type(entry.event) not in _EVENTS:
            return
        event = cast(Event, entry.event)
        time = event.occurred_at or entry.effective_at
        id = events.subject_of(event)
        _keep(max, self.last_changed, id, time)
        if is_inferred(event):
            if events.is_creation(event):
                self.stand_ins.add(id)
            return
        if getattr(event, "owner", None) or (events.is_creation(event) and not is_from_dump(event)):
            _keep(min, self._first_owned, id, time)
        if is_from_dump(event):
            self._take_in_dumped(event, id, time)
        else:
            self._take_in_reported(event, id, time)

    def _take_in_dumped(self, event: Event, id: str, time: datetime) -> None:
        _keep(min, self._first_shown, id, time)
        _keep(max, self._last_dumped, ANYTHING, time)
        for each in (id, event.member) if events.is_member_event(event) else (id,):
            _keep(max, self._last_dumped, each, time)
            _keep(max, self.last_changed, each, time)
        if event.context != ACL_NOT_SHOWN:
            _keep(max, self._last_acl_dumped, id, time)

    def _take_in_reported(self, event: Event, id: str, time: datetime) -> None:
        if events.is_creation(event):
            if event.parent is not None and self.is_acl_known(event.parent, time):
                _keep(min, self._first_shown, id, time)
            return
        if events.is_member_event(event):
            key = (id, event.member)
        elif events.is_acl_event(event):
            key = (id, ACL)
        elif type(event) is events.OwnerChanged:
            key = (id, OWNER)
        else:
            return
        _keep(min, self._first_reported, key, time)

    def is_shown(self, id: str, by: datetime) -> bool:
        """Tell whether a dump had shown it, or a feed its creation in a place whose ACL was known."""
        return id in self._first_shown and self._first_shown[id] <= by

    def is_acl_known(self, id: str, by: datetime) -> bool:
        return self.is_shown(id, by) or (
            (id, ACL) in self._first_reported and self._first_reported[id, ACL] <= by
        )

    def is_owner_known(self, id: str, by: datetime) -> bool:
        return id in self._first_owned and self._first_owned[id] <= by

    def is_dumped_after(self, id: str, time: datetime) -> bool:
        return id in self._last_dumped and self._last_dumped[id] > time

    def is_acl_dumped_after(self, id: str, time: datetime) -> bool:
        return id in self._last_acl_dumped and self._last_acl_dumped[id] > time

    def is_reported(self, id: str, what: str) -> bool:
        """Tell whether a feed has ever changed its `ACL`, its `OWNER`, or this member of it."""
        return (id, what) in self._first_reported


def _keep(
    choose: Callable[[datetime, datetime], datetime], times: dict[_Key, datetime], key: _Key, time: datetime
) -> None:
    times[key] = choose(time, times.get(key, time))
