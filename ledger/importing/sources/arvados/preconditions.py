"""What the rows of Arvados's log rest on, dated before them.

The log is kept for two weeks by default, so most of its rows act on objects and links that are older than it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace as with_options
from datetime import datetime
from operator import attrgetter

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent, derived_id
from ledger.importing.diagnostics import THE_LEDGER, Diagnostics, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Members
from ledger.importing.merging.inference import MOMENT
from ledger.importing.merging.provenance_index import ANYTHING
from ledger.importing.reconcile import top_down
from ledger.importing.sources.arvados import lists
from ledger.importing.sources.arvados.log import Change
from ledger.importing.sources.arvados.records import Record, RecordSet
from ledger.model import events
from ledger.model.events import AclRow, Event
from ledger.model.names import ADMIN_ROLE, SYSTEM, is_group, is_named_principal, is_user
from ledger.model.overlay import Overlay
from ledger.model.provenance import INFERRED
from ledger.rules.subject import Subject
from ledger.rules.systems import arvados_paths

MAX_PATHS_TRIED = 20


def before_the_log(
    changes: list[Change], record_set: RecordSet, context: ImportContext, note: str
) -> Iterator[ParsedEvent]:
    """Yield the state in which the first of these changes found the cluster.

    Each object's first row shows how it was. With the first lists, so does each record that no row touches.
    """
    start = changes[0].time
    is_first = bool(record_set.records) and not context.provenance.has_shown_rows(ANYTHING)
    found: dict[str, tuple[SourceLocation, Record | None]] = dict(record_set.records) if is_first else {}
    for change in reversed(changes):
        found[change.record.uuid] = change.location, change.old
    older = {
        uuid: (location, record)
        for uuid, (location, record) in found.items()
        if record is not None and record.dates_from_before(start, context.zone)
    }
    quiet = with_options(context, diagnostics=Diagnostics())
    dump = lists.shown(RecordSet(older, whole=record_set.whole if is_first else set()), quiet)
    for change in changes:  # A link that is older than the log has no head that the log creates.
        if change.old is None:
            dump.resources.pop(change.record.id, None)
    if not is_first:
        new = [id for id in dump.resources if not is_named_principal(id) and context.ledger.node(id) is None]
        context.diagnostics.warn("created an object that is older than these log rows", count=len(new))
    return _dated(dump, start, context, note if is_first else INFERRED + "a later log row shows it")


def true_kinds(dump: Dump, context: ImportContext) -> Iterator[ParsedEvent]:
    """Create as projects, just before they were first named, those that had been taken for plain groups."""
    for item in dump.resources.values():
        node = context.ledger.node(item.id)
        named = context.provenance.first_named(item.id)
        if is_group(item.id) and item.kind == "project" and node and node.kind != item.kind and named:
            facts = Dump()
            _add_with_owners(facts, item.id, context)
            _take_kinds(facts, dump)
            yield from _dated(facts, named, context, INFERRED + "a later list shows it")


def needed_by(logged: Iterable[Event], dump: Dump, context: ImportContext) -> Iterator[ParsedEvent]:
    """Date before each event the objects and links that it needed, if only later lists have shown them."""
    for event in sorted(logged, key=attrgetter("occurred_at")):
        assert event.occurred_at is not None
        facts = Dump()
        for id in _objects_of(event, context):
            _add_with_owners(facts, id, context)
            _add_path(facts, event.actor, id, event.occurred_at, context)
        _take_kinds(facts, dump)
        if event.actor in context.ledger.members(ADMIN_ROLE):
            facts.members[ADMIN_ROLE] = Members(THE_LEDGER, {event.actor})
        note = INFERRED + "a later list shows it, and a log row needs it"
        yield from _dated(facts, event.occurred_at, context, note)


def _take_kinds(facts: Dump, dump: Dump) -> None:
    """Take kinds from the lists. The ledger has a wrong one until it has put late entries in their place."""
    for id in facts.resources.keys() & dump.resources.keys():
        facts.resources[id].kind = dump.resources[id].kind


def _objects_of(event: Event, context: ImportContext) -> list[str]:
    """List what the actor needs a right on. What has since moved or gone is reached by its owner."""
    if events.is_member_event(event):
        return []
    subject = None if events.is_creation(event) else event.resource
    ids = [subject, getattr(event, "owner", None), context.provenance.first_owner(event.resource)]
    return [id for id in dict.fromkeys(ids) if id and context.ledger.node(id)]


def _add_with_owners(facts: Dump, id: str | None, context: ImportContext) -> None:
    while id and id not in facts.resources and (node := context.ledger.node(id)):
        owner = context.provenance.first_owner(id) or node.owner
        facts.add(DumpedResource(id, node.kind, THE_LEDGER, node.name, owner=owner))
        id = owner


def _add_path(facts: Dump, actor: str, goal: str, time: datetime, context: ImportContext) -> None:
    """Add the best path from the actor, among those that the log does not show to be newer than this time."""
    provenance = context.provenance
    if not is_user(actor) or provenance.has_shown_rows(ANYTHING, time):
        return
    view = Overlay(context.ledger)
    for _ in range(MAX_PATHS_TRIED):
        path = arvados_paths.best(Subject(view, actor), goal)
        links = [
            edge for edge in path if not edge.owns and not provenance.is_linked(edge.head, edge.tail, time)
        ]
        newer = [edge for edge in links if provenance.is_reported(edge.head, edge.tail)]
        for edge in newer:
            view.put("rows", edge.head, edge.tail, None)
        if not newer:
            for edge in path:
                _add_with_owners(facts, edge.head, context)
            for edge in links:
                item = facts.resources[edge.head]
                item.rows = {**(item.rows or {}), edge.tail: AclRow(edge.tail, (edge.level,))}
            return


def _dated(facts: Dump, time: datetime, context: ImportContext, note: str) -> Iterator[ParsedEvent]:
    """Yield, dated just before this time, those facts of which the ledger knew nothing by then."""
    provenance = context.provenance
    steps = list(_creations(facts, time, context))
    if not provenance.has_shown_rows(ANYTHING, time):
        for item in facts.resources.values():
            for principal, row in (item.rows or {}).items():
                if not provenance.is_linked(item.id, principal, time):
                    grant = events.PermissionGranted(
                        actor=SYSTEM,
                        occurred_at=time - MOMENT,
                        resource=item.id,
                        principal=principal,
                        allow=row.allow,
                    )
                    steps.append((item.location, grant))
    if (admins := facts.members.get(ADMIN_ROLE)) and not provenance.has_shown_rows(ADMIN_ROLE, time):
        for user in sorted(admins.ids):
            is_newer = admins.location is THE_LEDGER and provenance.is_reported(ADMIN_ROLE, user)
            if not is_newer and not provenance.is_linked(ADMIN_ROLE, user, time):
                joining = events.MemberAdded(
                    actor=SYSTEM, occurred_at=time - MOMENT, group=ADMIN_ROLE, member=user
                )
                steps.append((admins.location, joining))
    for location, event in steps:
        yield ParsedEvent(
            location, replace(event, id=derived_id("arvados", event), note=note), id_decides=True
        )


def _creations(facts: Dump, time: datetime, context: ImportContext) -> Iterator[tuple[SourceLocation, Event]]:
    """Create what had not been described by this time. That comes before any stand-in for it."""
    provenance = context.provenance
    items = [item for item in top_down(facts.resources) if not is_user(item.id)]
    if not context.ledger.is_recording:
        items = [item for item in items if context.ledger.node(item.id) is None]
    lacking = {
        item.id
        for item in items
        if not (provenance.is_described if item.owner or item.name else provenance.is_named)(item.id, time)
    }
    stand_ins = [named - MOMENT for id in lacking if (named := provenance.first_named(id)) and named <= time]
    start = min([time - MOMENT, *stand_ins])
    for item in reversed(items):
        if item.id in lacking and item.owner and not provenance.is_named(item.owner, start):
            lacking.add(item.owner)
    for item in items:
        if item.id in lacking:
            yield (
                item.location,
                events.ResourceCreated(
                    actor=SYSTEM,
                    occurred_at=start,
                    resource=item.id,
                    kind=item.kind,
                    owner=item.owner,
                    name=item.name,
                ),
            )
