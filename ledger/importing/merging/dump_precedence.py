"""Whichever is the later, a dump or a log's entry, decides the present, in whatever order they come.

A dump logs only differences. If older entries arrive after it, those differences no longer lead to what it
showed, so that is said again. If it arrives after newer entries, it must outlast what was inferred for them.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import THE_LEDGER
from ledger.importing.dump import Dump, Rows, acl_replacement, rows_in
from ledger.importing.long_acls import split_long_acl
from ledger.importing.merging.inference import inferred
from ledger.importing.merging.provenance_index import ACL, ACL_NOT_SHOWN, OWNER
from ledger.model import events
from ledger.model.events import Event
from ledger.model.facts import Node
from ledger.model.names import SYSTEM, is_named_principal
from ledger.model.tree import descendants

_REASON = "a dump shows this"


class _Standing(NamedTuple):
    """A resource as it stood before any older entry touched it, and the time of its last change."""

    node: Node
    rows: Rows | None  # None if no later dump showed them.
    time: datetime


class DumpRestorer:
    """Notes what entries older than a dump are about to change, and changes it back as of that dump."""

    def __init__(self, context: ImportContext) -> None:
        self._context = context
        self._ledger = context.ledger
        self._provenance = context.provenance
        self._resources: dict[str, _Standing] = {}
        self._members: dict[tuple[str, str], tuple[bool, datetime]] = {}
        self._created: set[str] = set()  # The copy refuses their creation, and so hides what comes of it.

    def before(self, event: Event, time: datetime) -> Iterator[Event]:
        """Take note before the event is applied. If it is newer than the dump, restore its subject first."""
        if events.is_member_event(event):
            yield from self._before_member(event.group, event.member, time)
            return
        id = events.subject_of(event)
        below = descendants(self._ledger, id) if events.is_acl_event(event) and event.recursive else []
        for node in filter(None, map(self._ledger.node, [id, *below])):
            if not self._provenance.is_dumped_after(node.id, time):
                yield from self._restore(node.id)
            elif node.id not in self._resources and not is_named_principal(node.id):
                changed = self._provenance.last_changed[node.id]
                is_shown = self._provenance.is_acl_dumped_after(node.id, time)
                rows = rows_in(self._ledger, node.id) if is_shown else None
                self._resources[node.id] = _Standing(node, rows, changed)
        if events.is_creation(event) and event.actor != SYSTEM:
            self._created.add(id)

    def restore_all(self) -> Iterator[Event]:
        for id in list(self._resources):
            yield from self._restore(id)
        for group, member in list(self._members):
            yield from self._restore_member(group, member)

    def _before_member(self, group: str, member: str, time: datetime) -> Iterator[Event]:
        dumped = [id for id in (group, member) if self._provenance.is_dumped_after(id, time)]
        if dumped:
            changed = max(self._provenance.last_changed[id] for id in dumped)
            self._members.setdefault((group, member), (member in self._ledger.members(group), changed))
        else:
            yield from self._restore_member(group, member)

    def _restore_member(self, group: str, member: str) -> Iterator[Event]:
        if (standing := self._members.pop((group, member), None)) is None:
            return
        was_member, time = standing
        if was_member != (member in self._ledger.members(group)):
            change = events.MemberAdded if was_member else events.MemberRemoved
            yield inferred(change(actor=SYSTEM, group=group, member=member), time, _REASON)

    def _restore(self, id: str) -> Iterator[Event]:
        standing = self._resources.pop(id, None)
        if standing is None or (node := self._ledger.node(id)) is None:
            return
        was = standing.node
        changes: list[Event] = []
        is_unsure = id in self._created or was.parent != node.parent
        if was.parent is not None and is_unsure:
            changes.append(events.ResourceMoved(actor=SYSTEM, resource=id, parent=was.parent))
        if was.name is not None and was.name != node.name:
            changes.append(events.ResourceRenamed(actor=SYSTEM, resource=id, name=was.name))
        if was.owner is not None and was.owner != node.owner:
            changes.append(events.OwnerChanged(actor=SYSTEM, resource=id, owner=was.owner))
        differs = (was.inherit, standing.rows) != (node.inherit, rows_in(self._ledger, id))
        if standing.rows is not None and (differs or is_unsure):
            changes += _acl_of(was, standing.rows, self._context)
        for change in changes:
            yield from split_long_acl(inferred(change, standing.time, _REASON))


def around_older_dump(
    dump: Dump, differences: Iterable[ParsedEvent], context: ImportContext
) -> Iterator[ParsedEvent]:
    """Yield a dump's differences, and what else it takes if the ledger has run ahead of the dump."""
    if (time := context.taken_at) is None:
        yield from differences
        return
    restorer = DumpRestorer(context)
    for parsed in _dated_back(dump, differences, time, context):
        yield from (ParsedEvent(parsed.location, event) for event in restorer.before(parsed.event, time))
        yield parsed
    yield from (ParsedEvent(THE_LEDGER, event) for event in restorer.restore_all())


def self_contained(dump: Dump, differences: Iterable[ParsedEvent]) -> Iterator[ParsedEvent]:
    """Make a dump's differences safe from older entries that may yet arrive.

    It marks resources whose ACL is not shown, and spells out a new ACL that would be copied from the parent.
    """
    created = None
    for parsed in differences:
        event = parsed.event
        item = dump.resources.get(events.subject_of(event))
        if item is None or is_named_principal(item.id):
            yield parsed
            continue
        if item.rows is None and item.inherit is None:
            parsed = replace(parsed, event=replace(event, context=ACL_NOT_SHOWN))
        yield parsed
        if events.is_creation(event):
            created = item
        elif type(event) is events.InheritanceChanged and item is created and item.rows is not None:
            whole = replace(
                acl_replacement(SYSTEM, item.id, item.rows), note=event.note, occurred_at=event.occurred_at
            )
            yield from (replace(parsed, event=part) for part in split_long_acl(whole))


def _dated_back(
    dump: Dump, differences: Iterable[ParsedEvent], time: datetime, context: ImportContext
) -> Iterator[ParsedEvent]:
    """Add the creation and the state of what the ledger has, and came to know only after the dump's time."""
    ledger = context.ledger
    provenance = context.provenance
    nodes = filter(None, map(ledger.node, dump.resources))
    ahead = [
        node
        for node in nodes
        if not is_named_principal(node.id) and not context.provenance.is_named(node.id, time)
    ]
    for node in ahead:  # With no parent, since that may not exist yet.
        item = dump.resources[node.id]
        creation = events.ResourceCreated(
            actor=SYSTEM, resource=item.id, kind=item.kind, owner=item.owner, name=item.name
        )
        yield ParsedEvent(item.location, inferred(creation, time, _REASON))
    yield from differences
    for node in filter(None, (ledger.node(node.id) for node in ahead)):
        id = node.id
        steps: list[tuple[datetime, Event]] = []
        if node.parent is not None:
            steps.append((time, events.ResourceMoved(actor=SYSTEM, resource=id, parent=node.parent)))
        item = dump.resources[id]
        is_shown = item.rows is not None or item.inherit is not None
        acl = _acl_of(node, rows_in(ledger, id), context) if is_shown else []
        steps += ((time, event) for event in acl)
        # What was inferred for a stand-in would outlast the dump.
        if not provenance.is_dumped_after(id, time):
            changed = provenance.last_changed[id]
            if not provenance.is_reported(id, ACL):
                steps += ((changed, event) for event in acl)
            if item.owner is not None and not provenance.is_reported(id, OWNER):
                steps.append((changed, events.OwnerChanged(actor=SYSTEM, resource=id, owner=item.owner)))
        for when, event in steps:
            yield from (
                ParsedEvent(item.location, part) for part in split_long_acl(inferred(event, when, _REASON))
            )


def _acl_of(node: Node, rows: Rows, context: ImportContext) -> list[Event]:
    """The events that give a resource this ACL, whatever it had."""
    replacement = acl_replacement(SYSTEM, node.id, rows)
    if not context.inherits_whole_acls:
        return [replacement]
    flag = events.InheritanceChanged(actor=SYSTEM, resource=node.id, inherit=node.inherit)
    return [flag] if node.inherit else [flag, replacement]
