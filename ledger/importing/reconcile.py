"""The events that bring a ledger into the state that a dump shows.

No rule is known here. The ledger is live, so after each event this looks at what the rules made
of it (the rows that iRODS copied to a new file, the flag that Enonic cleared on a move) and mends
only what still differs.
"""

from collections.abc import Iterator, Mapping
from itertools import chain

from msgspec.structs import replace

from ledger.disk.spill import SpillList, SpillSet, in_batches, spill_sorted
from ledger.importing import coverage
from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import THE_LEDGER, BadInput, Diagnostics, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Rows, acl_replacement
from ledger.importing.long_acls import split_long_acl
from ledger.model import events
from ledger.model.events import AclRow, Event
from ledger.model.facts import Node, Row, View
from ledger.model.names import SYSTEM, is_group, is_named_principal, quoted
from ledger.model.tree import container, contents, lineage

_NAMES_AT_ONCE = 20_000


def reconcile(dump: Dump, context: ImportContext, note: str) -> Iterator[ParsedEvent]:
    """Yield the events that bring the ledger into the dump's state, each with this note."""
    for location, event in _differences(dump, context):
        noted = replace(event, note=note, occurred_at=context.taken_at)
        for part in split_long_acl(noted):
            yield ParsedEvent(location, part, must_apply=True)


def _differences(dump: Dump, context: ImportContext) -> Iterator[tuple[SourceLocation, Event]]:
    ledger = context.ledger
    coverage.narrow(dump, context)
    unlisted = coverage.unlisted(dump, context)
    if context.prune:
        coverage.check_prune(dump, context)
    start = ledger.head.position
    groups: SpillList[DumpedResource] = SpillList(DumpedResource)
    rest: SpillList[DumpedResource] = SpillList(DumpedResource)  # From the first item that differs on.
    is_same = True
    for item in top_down(dump.resources):
        if (node := ledger.node(item.id)) is not None:
            for event in _before_moves(ledger, dump, item, node):
                yield item.location, event
        if is_group(item.id):
            groups.append(item)
        is_same = is_same and not any(_mend(ledger, item, is_new=False))
        if not is_same:
            rest.append(item)
    # A group is created before any row names it, or it would exist already, with no name or owner.
    new_groups = {item.id for item in groups if ledger.node(item.id) is None}
    for item in groups:
        yield from ((item.location, event) for event in _ensure_exists(ledger, item))
    # Any event so far may have changed the items that were the same.
    for item in rest if ledger.head.position == start else top_down(dump.resources):
        is_new = item.id in new_groups or (ledger.node(item.id) is None and not is_named_principal(item.id))
        for event in _mend(ledger, item, is_new):
            yield item.location, event
    for group, members in dump.members.items():
        current = set(ledger.members(group))
        for member in sorted(current - members.ids):
            yield members.location, events.MemberRemoved(actor=SYSTEM, group=group, member=member)
        for member in sorted(members.ids - current):
            yield members.location, events.MemberAdded(actor=SYSTEM, group=group, member=member)
    absent = _absent(ledger, dump)
    if context.prune:
        yield from ((THE_LEDGER, event) for event in _prune(ledger, absent, context.diagnostics))
    else:
        context.diagnostics.warn(
            "kept, since only --prune deletes what a dump lacks",
            count=len(absent),
            detail=quoted(min(absent, default="")),
        )
    yield from ((THE_LEDGER, event) for event in _empty(ledger, unlisted, context.diagnostics))


def _empty(ledger: View, unlisted: coverage.Unlisted, diagnostics: Diagnostics) -> Iterator[Event]:
    """Take the rows and the members from what a whole table has no line for."""
    for id in unlisted.resources:
        if ledger.rows(id):
            diagnostics.warn("a resource that the table lacks loses its rows", detail=quoted(id))
            yield from _set_rows(ledger, id, {}, is_new=False)
    for group in unlisted.groups:
        if members := sorted(ledger.members(group)):
            diagnostics.warn("a group that the table lacks loses its members", detail=quoted(group))
            yield from (events.MemberRemoved(actor=SYSTEM, group=group, member=member) for member in members)


def top_down(items: Mapping[str, DumpedResource]) -> Iterator[DumpedResource]:
    """Order the items, each after those that it names, so that no move passes through a cycle."""
    done = SpillSet()
    early = SpillSet()  # Those that came before their turn.
    files: SpillList[str] = SpillList(str)  # These are done too. Few are ever named, and a list costs less.
    met = None  # What the last item named. Most name the same.
    for first in items.values():
        if first.id in early:
            continue
        path = {} if _needs(first) == met else {first.id: first}
        while path:
            item = next(reversed(path.values()))
            waiting = next((items[id] for id in _needs(item) if id and id not in done and id in items), None)
            if waiting is None:
                del path[item.id]
                if path:
                    done.add(item.id)
                    early.add(item.id)
                    yield item
            elif waiting.kind == "file" and files:
                done.update((id, True) for id in files)
                files = SpillList(str)
            elif waiting.id in path:
                raise BadInput(
                    item.location, f"{quoted(item.id)} lies inside itself, or is its own earlier version"
                )
            else:
                path[waiting.id] = waiting
        met = _needs(first)
        (files.append if first.kind == "file" else done.add)(first.id)
        yield first


def _needs(item: DumpedResource) -> tuple[str | None, ...]:
    return item.parent, item.owner, item.predecessor


def _mend(ledger: View, item: DumpedResource, is_new: bool) -> Iterator[Event]:
    return chain(_ensure_exists(ledger, item), _ensure_access(ledger, item, is_new))


def _before_moves(ledger: View, dump: Dump, item: DumpedResource, node: Node) -> Iterator[Event]:
    """Yield what has to happen to the item before anything above it changes."""
    if item.id in dump.remade or (node.kind != item.kind and not is_named_principal(item.id)):
        yield from _delete(ledger, item.id)
    elif node.inherit and item.inherit is False:
        yield events.InheritanceChanged(actor=SYSTEM, resource=item.id, inherit=False)


def _ensure_exists(ledger: View, item: DumpedResource) -> Iterator[Event]:
    """Make the item exist, in its place, with its owner and its name."""
    id = item.id
    node = ledger.node(id)
    if node is None and (is_group(id) or not is_named_principal(id)):
        yield _creation(ledger, item)
        node = ledger.node(id)
    if node is not None and item.parent is not None and item.parent != node.parent:
        yield events.ResourceMoved(actor=SYSTEM, resource=id, parent=item.parent)
    if node is not None and item.owner is not None and item.owner != node.owner:
        yield events.OwnerChanged(actor=SYSTEM, resource=id, owner=item.owner)
    if node is None and item.must_exist:
        yield events.ResourceUpdated(actor=SYSTEM, resource=id)
    if item.name is not None and (node is None or node.name != item.name):
        yield events.ResourceRenamed(actor=SYSTEM, resource=id, name=item.name)


def _creation(ledger: View, item: DumpedResource) -> Event:
    source = None if item.predecessor is None else ledger.node(item.predecessor)
    if source and source.kind == item.kind and source.status == "published" and source.successor is None:
        return events.DraftCreated(actor=SYSTEM, resource=item.id, source=source.id, parent=item.parent)
    owner = item.owner or item.creator
    return events.ResourceCreated(
        actor=SYSTEM, resource=item.id, kind=item.kind, parent=item.parent, owner=owner, name=item.name
    )


def _ensure_access(ledger: View, item: DumpedResource, is_new: bool) -> Iterator[Event]:
    """Give the item its flag, its rows and its status. A new item whose ACL is not shown grants nothing."""
    id = item.id
    node = ledger.node(item.id)
    if node is not None and item.inherit is not None and item.inherit != node.inherit:
        yield events.InheritanceChanged(actor=SYSTEM, resource=id, inherit=item.inherit)
    if item.rows is not None or is_new:
        yield from _set_rows(ledger, id, item.rows or {}, is_new)
    if node is not None and item.published and node.published is None:
        yield events.ResourcePublished(actor=SYSTEM, resource=id)


def _set_rows(ledger: View, id: str, wanted: Rows, is_new: bool) -> Iterator[Event]:
    """Give a resource exactly these rows.

    A new ACL is one event. In an old one each change is its own, so the history shows the edits.
    """
    current = ledger.rows(id)
    dropped = [principal for principal in current if principal not in wanted]
    changed = [principal for principal, row in wanted.items() if not _same(current.get(principal), row)]
    if is_new and len(dropped) + len(changed) > 1:
        yield acl_replacement(SYSTEM, id, wanted)
        return
    for principal in sorted(dropped):
        yield events.PermissionRevoked(actor=SYSTEM, resource=id, principal=principal)
    for principal in sorted(changed):
        yield from _set_row(ledger, id, wanted[principal])


def _set_row(ledger: View, id: str, wanted: AclRow) -> Iterator[Event]:
    principal = wanted.principal
    current = ledger.rows(id).get(principal) or AclRow(principal)
    allow = tuple(right for right in wanted.allow if right not in current.allow)
    deny = tuple(right for right in wanted.deny if right not in current.deny)
    if allow or deny:
        yield events.PermissionGranted(actor=SYSTEM, resource=id, principal=principal, allow=allow, deny=deny)
    current = ledger.rows(id)[principal]  # Where rights are levels, the grant has replaced the old one.
    if extra := tuple(sorted({*current.allow, *current.deny} - {*wanted.allow, *wanted.deny})):
        yield events.PermissionRevoked(actor=SYSTEM, resource=id, principal=principal, rights=extra)


def _same(current: Row | None, wanted: AclRow) -> bool:
    return current is not None and current.allow == wanted.allow and current.deny == wanted.deny


def _absent(ledger: View, dump: Dump) -> SpillSet:
    """Find what the dump covers and does not name, not even as a principal or as a container."""
    lacked = coverage.lacked_by(dump, ledger)
    if not lacked:
        return lacked
    above = SpillSet()
    for ids in in_batches(_named(ledger, dump), _NAMES_AT_ONCE):
        for id in set(ids):
            for node in lineage(ledger, id):
                if node.id in above:
                    break
                above.add(node.id)
    return SpillSet(id for id in lacked if id not in above)


def _named(ledger: View, dump: Dump) -> Iterator[str]:
    """Yield the ids in a dump that has been mended. An item's parent does for the item, which is in it."""
    for group, members in dump.members.items():
        yield group
        yield from members.ids
    for item in dump.resources.values():
        is_in_parent = not ledger.sits_in_owner and not is_named_principal(item.id)
        yield (is_in_parent and item.parent) or item.id
        yield from filter(None, (item.owner, *(item.rows or ())))


def _prune(ledger: View, absent: SpillSet, diagnostics: Diagnostics) -> Iterator[Event]:
    """Delete what the dump lacks.

    One deletion for each tree. Groups go after resources, and users last, once they own nothing.
    """
    for id in spill_sorted(str, absent, key=lambda id: (is_named_principal(id), id)):
        node = ledger.node(id)
        if node is None or container(ledger, node) in absent:
            continue
        if ledger.owned(id) and not ledger.sits_in_owner:
            diagnostics.warn("kept a principal that the dump lacks, since it still owns something")
        else:
            yield from _delete(ledger, id)


def _delete(ledger: View, id: str) -> Iterator[Event]:
    yield events.ResourceDeleted(actor=SYSTEM, resource=id, recursive=bool(contents(ledger, id)))
    if ledger.node(id) is not None:  # It was published, and waits for its deletion to be published too.
        yield events.ResourcePublished(actor=SYSTEM, resource=id)
