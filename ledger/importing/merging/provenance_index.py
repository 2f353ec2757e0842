"""Since when a ledger has known each fact, and whether from a dump, from an audit log or by inference."""

from datetime import datetime
from typing import Generic, TypeVar, cast

from ledger.disk.spill import SpillDict
from ledger.model import events
from ledger.model.entries import Entry
from ledger.model.events import Event
from ledger.model.points import AFTER_ALL
from ledger.model.provenance import is_from_dump, is_inferred
from ledger.model.tree import closure

# What an audit log can report of a resource, besides the row or the membership of one principal.
ACL = "acl"
OWNER = "owner"

ANYTHING = ""  # In place of an id.
ACL_NOT_SHOWN = {ACL: "not shown"}  # The context of an event from a dump that lacks the resource's rows.

_EVENTS = set(events.EVENT_TYPES.values())

_Key = TypeVar("_Key", bound=str | tuple[str, ...])


class _Earliest(Generic[_Key]):
    def __init__(self) -> None:
        self._times: SpillDict[datetime] = SpillDict(datetime)

    def get(self, key: _Key) -> datetime | None:
        time: datetime | None = self._times.get(_as_text(key))
        return time

    def keep(self, key: _Key, time: datetime) -> bool:
        """Keep the time if it is the key's earliest, and tell whether it is."""
        if self.is_by(key, time):
            return False
        self._times[_as_text(key)] = time
        return True

    def is_by(self, key: _Key, time: datetime) -> bool:
        return (known := self.get(key)) is not None and known <= time


class _Latest(SpillDict[datetime]):
    def __init__(self) -> None:
        super().__init__(datetime)

    def keep(self, id: str, time: datetime) -> None:
        if not self.is_after(id, time):
            self[id] = time

    def is_after(self, id: str, time: datetime) -> bool:
        return (known := self.get(id)) is not None and known > time


def _as_text(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else "\0".join(key)  # No id holds that character.


class ProvenanceIndex:
    """The times at which a ledger's events speak of each resource, row and membership.

    Refused entries count too, since one that came late may apply in order of time.
    """

    def __init__(self) -> None:
        self.flagged: list[Event] = []  # Those that have a time of their own.
        self.stand_ins: set[str] = set()  # What was created by inference.
        self.last_changed = _Latest()
        self._named = _Earliest[str]()
        self._described = _Earliest[str]()
        self._first_owners: SpillDict[str | None] = SpillDict(str | None)
        self._owned = _Earliest[str]()
        self._deleted = _Earliest[str]()
        self._linked = _Earliest[tuple[str, str]]()
        self._granted = _Earliest[tuple[str, str, str]]()
        self._reported = _Earliest[tuple[str, str]]()
        self._shown = _Earliest[str]()
        self._shown_with_rows = _Earliest[str]()
        self._last_dumped = _Latest()
        self._last_acl_dumped = _Latest()

    def take_in(self, entry: Entry) -> None:
        if type(entry.event) not in _EVENTS:
            return
        event = cast(Event, entry.event)
        time = event.occurred_at or entry.effective_at
        id = events.subject_of(event)
        principals = _principals(event)
        owner = getattr(event, "owner", None)

        self.last_changed.keep(id, time)
        for each in filter(None, (id, owner, *principals)):
            self._named.keep(each, time)
        for principal in principals:
            self._linked.keep((id, principal), time)
        is_description = type(event) is events.ResourceCreated and (owner or event.name)
        if is_description and self._described.keep(id, time):
            self._first_owners[id] = owner
        if type(event) is events.ResourceDeleted:
            self._deleted.keep(id, time)
        if entry.outcome == "flagged" and event.occurred_at is not None:
            self.flagged.append(event)

        if is_from_dump(event):
            self._take_in_dumped(event, id, principals, time)
            return
        if type(event) is events.PermissionGranted:
            for right in event.allow:
                self._granted.keep((id, event.principal, right), time)
        if not is_inferred(event):
            self._take_in_reported(event, id, principals, time)
        elif events.is_creation(event):
            self.stand_ins.add(id)

    def _take_in_dumped(self, event: Event, id: str, principals: list[str], time: datetime) -> None:
        self._shown.keep(id, time)
        self._last_dumped.keep(ANYTHING, time)
        for each in (id, event.member) if events.is_member_event(event) else (id,):
            self._last_dumped.keep(each, time)
            self.last_changed.keep(each, time)
        if event.context != ACL_NOT_SHOWN:
            self._last_acl_dumped.keep(id, time)
        if owner := getattr(event, "owner", None):
            self._owned.keep(id, time)
        if principals or owner:
            self._shown_with_rows.keep(id, time)
        if principals and events.is_acl_event(event):
            self._shown_with_rows.keep(ANYTHING, time)

    def _take_in_reported(self, event: Event, id: str, principals: list[str], time: datetime) -> None:
        for principal in principals:
            self._reported.keep((id, principal), time)
        if events.is_creation(event):
            self._owned.keep(id, time)
            if event.parent is not None and self.is_acl_known(event.parent, time):
                self._shown.keep(id, time)
            if event.parent is None or self.has_shown_rows(event.parent, time):
                self._shown_with_rows.keep(id, time)
        elif events.is_acl_event(event):
            self._reported.keep((id, ACL), time)
        elif type(event) is events.OwnerChanged:
            self._owned.keep(id, time)
            self._reported.keep((id, OWNER), time)

    def first_named(self, id: str) -> datetime | None:
        return self._named.get(id)

    def first_owner(self, id: str) -> str | None:
        return cast(str | None, self._first_owners.get(id))

    def is_named(self, id: str, by: datetime) -> bool:
        return self._named.is_by(id, by)

    def is_described(self, id: str, by: datetime) -> bool:
        """Tell whether it had been created with an owner or a name, and not only as a stand-in."""
        return self._described.is_by(id, by)

    def is_owner_known(self, id: str, by: datetime) -> bool:
        return self._owned.is_by(id, by)

    def was_deleted(self, id: str, by: datetime) -> bool:
        """Tell whether it had been deleted, or something in which it was created."""
        owners = closure([id], lambda each: filter(None, [self.first_owner(each)]))
        return any(self._deleted.is_by(each, by) for each in owners)

    def is_linked(self, id: str, principal: str, by: datetime = AFTER_ALL) -> bool:
        """Tell whether an event had set this row or membership, to any value."""
        return self._linked.is_by((id, principal), by)

    def was_granted(self, id: str, principal: str, right: str, by: datetime) -> bool:
        """Tell whether an event that is no dump's had granted this very right."""
        return self._granted.is_by((id, principal, right), by)

    def is_reported(self, id: str, what: str) -> bool:
        """Tell whether a log ever changed its `ACL`, its `OWNER`, or this principal's row or membership."""
        return self._reported.get((id, what)) is not None

    def is_shown(self, id: str, by: datetime) -> bool:
        """Tell whether a dump had shown it, or a log its creation in a place whose ACL was known."""
        return self._shown.is_by(id, by)

    def is_acl_known(self, id: str, by: datetime) -> bool:
        return self.is_shown(id, by) or self._reported.is_by((id, ACL), by)

    def has_shown_rows(self, id: str, by: datetime = AFTER_ALL) -> bool:
        """Tell whether a dump had shown a row, member or owner of it, or a log its creation in such a place.

        `is_shown` is too weak where a dump creates the folders above it with no rows.
        """
        return self._shown_with_rows.is_by(id, by)

    def is_dumped_after(self, id: str, time: datetime) -> bool:
        return self._last_dumped.is_after(id, time)

    def is_acl_dumped_after(self, id: str, time: datetime) -> bool:
        return self._last_acl_dumped.is_after(id, time)


def _principals(event: Event) -> list[str]:
    if type(event) is events.PermissionGranted or type(event) is events.PermissionRevoked:
        return [event.principal]
    if type(event) is events.AclReplaced:
        return [row.principal for row in event.acl]
    return [event.member] if events.is_member_event(event) else []
