"""What a dump showed, where a feed has since told how it came about.

A dump's creation says only that the resource exists by then, and its deletion that it is gone. Once a late
entry has made that so, the dump's event is no conflict. Nor is one that was inferred for lack of a dump.
"""

from collections.abc import Iterator

from ledger.model import events
from ledger.model.edit import Edit
from ledger.model.entries import NO_EFFECT, Effect, Entry
from ledger.model.events import AclRow, Event
from ledger.model.facts import View
from ledger.model.fold import apply_event
from ledger.model.fold_expiry import copy_temporary_rows
from ledger.model.names import ANONYMOUS, SYSTEM, is_group, is_user
from ledger.model.provenance import AT_LEAST, is_from_dump, is_stand_in
from ledger.rules import RuleSet


def is_overtaken(view: View, rules: RuleSet, event: Event) -> bool:
    """Whether an importer's event asks for what is so already."""
    if type(event) is events.ResourceDeleted:
        is_so = view.node(event.resource) is None
    elif type(event) is events.ResourceCreated:
        node = view.node(event.resource)
        is_so = node is not None and (node.kind == event.kind or is_group(node.id))
    elif type(event) is events.PermissionGranted and AT_LEAST in (event.context or ()):
        user = event.principal if is_user(event.principal) else ANONYMOUS
        is_so = all(rules.check(view, user, right, event.resource) for right in event.allow)
    else:
        return False
    return is_so and is_stand_in(event)


def fold_overtaken(edit: Edit, rules: RuleSet, entry: Entry) -> None:
    """Set what a dump's creation had set. The dump's next events mend only what differed from that."""
    event = entry.event
    if type(event) is not events.ResourceCreated or not is_from_dump(event):
        return
    edit.position = entry.position
    if event.kind == "project":  # A group that was named before it was created has the plain kind.
        edit.update(event.resource, kind=event.kind)
    effect = entry.effect or NO_EFFECT
    for step in _settings(edit.state, event, effect):
        verdict = rules.judge(edit.state, step, enforce=False)
        if verdict.outcome != "refused":
            apply_event(edit, step, verdict.effect)
            if type(step) is events.AclReplaced and effect.rows_from is not None:
                copy_temporary_rows(edit, event.resource, effect.rows_from)


def _settings(view: View, event: events.ResourceCreated, effect: Effect) -> Iterator[Event]:
    id = event.resource
    node = view.node(id)
    assert node is not None
    if event.name is not None and event.name != node.name:
        yield events.ResourceRenamed(actor=SYSTEM, resource=id, name=event.name)
    if event.parent is not None and event.parent != node.parent:
        yield events.ResourceMoved(actor=SYSTEM, resource=id, parent=event.parent)
    if effect.owner is not None and effect.owner != node.owner:
        yield events.OwnerChanged(actor=SYSTEM, resource=id, owner=effect.owner)
    acl = effect.rows
    if effect.rows_from is not None:
        rows = view.rows(effect.rows_from).items()
        acl = tuple(AclRow(name, row.allow, row.deny) for name, row in rows if not row.layers)
    if acl is not None:
        yield events.AclReplaced(actor=SYSTEM, resource=id, acl=acl)
        if node.inherit != (effect.inherit is not False):
            yield events.InheritanceChanged(actor=SYSTEM, resource=id, inherit=not node.inherit)
