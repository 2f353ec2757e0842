"""Arvados: the rows of its log, as history. Each event has its row's actor, time and UUID."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.dump import as_name
from ledger.importing.input.dates import parse_date
from ledger.importing.merging.inference import MOMENT, inferred
from ledger.importing.sources.arvados.lists import owner_of
from ledger.importing.sources.arvados.records import (
    COLLECTION,
    GROUP,
    LEVELS,
    LINK,
    USER,
    LogRow,
    Record,
    id_of,
    is_system_user,
    is_uuid,
    kind_of,
    type_of,
)
from ledger.model import events
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, SYSTEM, is_named_principal
from ledger.model.provenance import VISIBLE

NOTE = "imported from the Arvados log"

_CHANGES = ("create", "update", "delete", "destroy")

_Links = dict[tuple[str, str], dict[str, str]]  # By resource and principal, the level of each living link.


class Change(NamedTuple):
    """A row of the log, with its object before and after."""

    time: datetime
    key: str
    location: SourceLocation
    actor: str
    old: Record | None
    new: Record | None
    record: Record  # The later of the two.

    def event_id(self, number: int) -> str:
        return f"arvados:{self.key}:{number}"


class LogReader:
    """Turns changes into events. `new_events` gathers those that were not logged before."""

    def __init__(self, context: ImportContext) -> None:
        self.new_events: list[Event] = []
        self._context = context
        self._links: _Links = {}

    def read(self, changes: list[Change]) -> Iterator[ParsedEvent]:
        context = self._context
        for change in changes:
            for number, step in enumerate(self._events_of(change)):
                id = change.event_id(number)
                event = replace(step, id=id, occurred_at=change.time, note=NOTE)
                if id not in context.logged_ids:
                    if self._follows_a_deletion(event):
                        continue
                    yield from self._stand_in(event, change)
                    self.new_events.append(event)
                yield ParsedEvent(change.location, event, id_decides=True)

    def _events_of(self, change: Change) -> list[Event]:
        warn = self._context.diagnostics.warn
        old, new = change.old, change.new
        if change.record.type == LINK:
            steps = list(_link_events(old, new, self._links))
            if not steps and isinstance(grant := change.record.grant(), str):
                warn(grant, change.location)
            if new is None and any(isinstance(step, events.PermissionGranted) for step in steps):
                warn(
                    "kept a row by its second link, which Arvados may have removed unlogged", change.location
                )
        else:
            steps = list(_object_events(old, new, self._context.ledger))
            if new is not None:
                new.tell_names(self._context.people, change.time)
            for caveat in new.caveats() if new else ():
                if old is None or caveat not in old.caveats():
                    warn(caveat, change.location)
        steps = [replace(step, actor=change.actor) for step in steps]
        if old is None and new and new.type != LINK and change.actor != SYSTEM:
            steps += _handover(new)
        return steps

    def _follows_a_deletion(self, event: Event) -> bool:
        """Tell whether the event only ends what went with an object that the log has deleted."""
        if not isinstance(event, events.PermissionRevoked | events.ResourceDeleted):
            return False
        assert event.occurred_at is not None
        is_gone = self._context.ledger.node(event.resource) is None
        return is_gone and self._context.provenance.was_deleted(event.resource, event.occurred_at)

    def _stand_in(self, event: Event, change: Change) -> Iterator[ParsedEvent]:
        if creation := _missing_creation(event, change.old, self._context.ledger):
            self._context.diagnostics.warn(
                "created an object that is older than these log rows", change.location
            )
            creation = inferred(
                replace(creation, id=f"{event.id}:before"), change.time - MOMENT, "a log row names it"
            )
            yield ParsedEvent(change.location, creation, id_decides=True)


def changes_in(rows: list[tuple[SourceLocation, LogRow]], context: ImportContext) -> list[Change]:
    """List the changes to users, groups, collections and links, oldest first, each once."""
    by_key = {}
    for location, row in rows:
        uuid = row.object_uuid or ""
        if (row.event_type or "").lower() not in _CHANGES:
            context.diagnostics.warn("skipped a log row that is no create, update or delete", location)
        elif (
            not is_uuid(uuid) or type_of(uuid) not in (USER, GROUP, COLLECTION, LINK) or is_system_user(uuid)
        ):
            context.diagnostics.warn("skipped a log row about no user, group, collection or link", location)
        else:
            with located(location):
                if row.uuid is None and row.id is None:
                    raise Invalid("is missing from a log row", field="uuid")
                time = parse_date("event_at", row.event_at or row.created_at or "", context.zone)
                old, new = _before_and_after(row)
            if (record := new or old) is None:
                context.diagnostics.warn("skipped a log row that has no attributes", location)
                continue
            key = row.uuid or f"{uuid[:5]}-{row.id}"
            owner = row.owner_uuid or ""
            actor = id_of(owner) if type_of(owner) == USER and not is_system_user(owner) else SYSTEM
            by_key[key] = row.id or 0, Change(time, key, location, actor, old, new, record)
    return [change for _, change in sorted(by_key.values(), key=lambda each: (each[1].time, each[0]))]


def _before_and_after(row: LogRow) -> tuple[Record | None, Record | None]:
    """The object before and after."""

    def record(attributes: dict[str, Any] | None, field: str) -> Record | None:
        if not attributes:
            return None
        return convert(attributes | {"uuid": row.object_uuid}, Record, f"properties.{field}", from_text=True)

    old = record(row.properties.old_attributes, "old_attributes") if row.properties else None
    new = record(row.properties.new_attributes, "new_attributes") if row.properties else None
    match (row.event_type or "").lower():
        case "create":
            return None, new
        case "update":
            return (old, new) if old and new else (new, new)
    return old or record({"name": None}, "old_attributes"), None


def _link_events(old: Record | None, new: Record | None, links: _Links) -> Iterator[Event]:
    """Yield the grants and revokes for a change to a link.

    Two links may join one pair. The row then has the higher level, and stays while either does.
    """
    pairs = []
    for record in filter(None, (old, new)):
        grant = record.grant()
        if isinstance(grant, str):
            continue
        levels = links.setdefault(grant[:2], {})
        levels.pop(record.uuid, None)
        if record is new:
            levels[record.uuid] = grant[2]
        pairs.append(grant[:2])
    for resource, principal in dict.fromkeys(pairs):
        if level := max(links[resource, principal].values(), key=LEVELS.index, default=None):
            # Arvados shows every role, and users of other clusters, to people who have no link to them.
            seen = {VISIBLE: principal}
            yield events.PermissionGranted(
                actor=SYSTEM, resource=resource, principal=principal, allow=(level,), context=seen
            )
        else:
            yield events.PermissionRevoked(actor=SYSTEM, resource=resource, principal=principal)


def _object_events(old: Record | None, new: Record | None, ledger: View) -> Iterator[Event]:
    """Yield the events for a change to a user, a group or a collection.

    These depend on the row alone, so that a second run numbers them alike.
    """
    if new is None:
        if old is not None:
            yield events.ResourceDeleted(
                actor=SYSTEM, resource=id_of(old.uuid), recursive=old.type != COLLECTION
            )
        return
    id = id_of(new.uuid)
    changes = list[Event]()
    if old is None and new.type != USER:
        yield _creation(new, ledger)
        return
    old = old or Record(uuid=new.uuid)
    if new.type == USER and as_name(new.username) not in (None, as_name(old.username)):
        # Earlier releases logged a rename here, and the events after it must keep their numbers.
        changes.append(events.ResourceUpdated(actor=SYSTEM, resource=id))
    if new.title is not None and new.title != old.title:
        changes.append(events.ResourceRenamed(actor=SYSTEM, resource=id, name=new.title))
    if new.type != USER and new.owner_uuid is not None and new.owner_uuid != old.owner_uuid:
        changes.append(events.OwnerChanged(actor=SYSTEM, resource=id, owner=id_of(new.owner_uuid)))
    if new.is_admin is not None and new.acts_as_admin != old.acts_as_admin:
        change = events.MemberAdded if new.acts_as_admin else events.MemberRemoved
        changes.append(change(actor=SYSTEM, group=ADMIN_ROLE, member=id))
    yield from changes or [events.ResourceUpdated(actor=SYSTEM, resource=id)]


def _creation(record: Record, ledger: View) -> Event:
    id = id_of(record.uuid)
    owner = owner_of(record, ledger)
    return events.ResourceCreated(actor=SYSTEM, resource=id, kind=record.kind, owner=owner, name=record.title)


def _handover(created: Record) -> list[Event]:
    """Pass to the system user what someone created for it, as every role is. Or its creator would own it."""
    if created.type == USER or not is_system_user(created.owner_uuid or ""):
        return []
    return [events.OwnerChanged(actor=SYSTEM, resource=created.id, owner=id_of(created.owner_uuid or ""))]


def _missing_creation(event: Event, old: Record | None, ledger: View) -> Event | None:
    """The creation of the event's resource, if the log has lost it."""
    if isinstance(event, events.Creation | events.MemberEvent) or ledger.node(event.resource) is not None:
        return None
    if old is not None and old.type in (GROUP, COLLECTION):
        return _creation(old, ledger)
    if is_named_principal(event.resource):
        return None
    return events.ResourceCreated(actor=SYSTEM, resource=event.resource, kind=kind_of(event.resource))
