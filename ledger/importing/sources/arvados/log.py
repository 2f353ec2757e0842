"""Arvados: the rows of its log, as history. Each event has its row's actor, time and UUID."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.input.dates import parse_date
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

_CHANGES = ("create", "update", "delete", "destroy")

_Links = dict[tuple[str, str], dict[str, str]]  # By resource and principal, the level of each living link.


def read(rows: list[tuple[SourceLocation, LogRow]], context: ImportContext) -> Iterator[ParsedEvent]:
    """Turn the rows of Arvados's log into events, oldest first."""
    links: _Links = {}
    for time, key, location, row in _in_order(rows, context):
        with located(location):
            old, new = _before_and_after(row)
        if (record := new or old) is None:
            context.diagnostics.warn("skipped a log row that has no attributes", location)
            continue
        if record.type == LINK:
            steps = list(_link_events(old, new, links))
            grant = record.grant()
            if not steps and isinstance(grant, str):
                context.diagnostics.warn(grant, location)
        else:
            steps = list(_object_events(old, new, context.ledger))
        actor = row.owner_uuid or ""
        actor = id_of(actor) if type_of(actor) == USER and not is_system_user(actor) else SYSTEM
        for number, event in enumerate(steps):
            id = f"arvados:{key}:{number}"
            note = "imported from the Arvados log"
            if id not in context.logged_ids and (creation := _missing_creation(event, old, context.ledger)):
                context.diagnostics.warn("created an object that is older than these log rows", location)
                if f"{id}:before" not in context.logged_ids:
                    yield ParsedEvent(
                        location, replace(creation, id=f"{id}:before", occurred_at=time, note=note)
                    )
            yield ParsedEvent(
                location, replace(event, id=id, actor=actor, occurred_at=time, note=note), id_decides=True
            )


def _in_order(
    rows: list[tuple[SourceLocation, LogRow]], context: ImportContext
) -> list[tuple[datetime, str, SourceLocation, LogRow]]:
    """The changes to users, groups, collections and links, oldest first, each once."""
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
            key = row.uuid or f"{uuid[:5]}-{row.id}"
            by_key[key] = time, key, location, row
    return sorted(by_key.values(), key=lambda each: (each[0], each[3].id or 0))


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
            yield events.PermissionGranted(
                actor=SYSTEM, resource=resource, principal=principal, allow=(level,)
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
    if new.title is not None and new.title != old.title:
        changes.append(events.ResourceRenamed(actor=SYSTEM, resource=id, name=new.title))
    if new.type != USER and new.owner_uuid is not None and new.owner_uuid != old.owner_uuid:
        changes.append(events.OwnerChanged(actor=SYSTEM, resource=id, owner=id_of(new.owner_uuid)))
    if new.is_admin is not None and new.is_admin != bool(old.is_admin):
        change = events.MemberAdded if new.is_admin else events.MemberRemoved
        changes.append(change(actor=SYSTEM, group=ADMIN_ROLE, member=id))
    yield from changes or [events.ResourceUpdated(actor=SYSTEM, resource=id)]


def _creation(record: Record, ledger: View) -> Event:
    id = id_of(record.uuid)
    owner = owner_of(record, ledger)
    return events.ResourceCreated(actor=SYSTEM, resource=id, kind=record.kind, owner=owner, name=record.title)


def _missing_creation(event: Event, old: Record | None, ledger: View) -> Event | None:
    """The creation of the event's resource, if the log has lost it."""
    if isinstance(event, events.Creation | events.MemberEvent) or ledger.node(event.resource) is not None:
        return None
    if old is not None and old.type in (GROUP, COLLECTION):
        return _creation(old, ledger)
    if is_named_principal(event.resource) or isinstance(event, events.PermissionRevoked):
        return None
    return events.ResourceCreated(actor=SYSTEM, resource=event.resource, kind=kind_of(event.resource))
