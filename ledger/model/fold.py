"""The fold: the state after an entry, from the state before it.

No rule is consulted. An entry carries its outcome and its `Effect`, so a log gives the same state
for ever, also after a rule has been corrected. That makes this file part of the stored format:
what it does with an entry that a release could write must never change.
"""

from collections.abc import Iterable, Sequence

from ledger.model import events
from ledger.model.edit import Edit
from ledger.model.entries import NO_EFFECT, Effect, Entry
from ledger.model.errors import LedgerError
from ledger.model.names import ADMIN_ROLE
from ledger.model.state import (
    Change,
    Head,
    HeadChange,
    LedgerChange,
    Origin,
    OriginChange,
    State,
    TokenChange,
)
from ledger.model.tree import contents, descendants, lineage


class CannotFold(LedgerError):
    """An entry does not fit the state before it. It must not be skipped: it might be a revoke."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(f"the entry at position {position} cannot be applied: {cause}")
        self.position = position


def fold(state: State, entry: Entry) -> list[Change]:
    """Apply the next entry and return what it changed. On `CannotFold` the state is as it was."""
    before, position = state.head, entry.position
    if position != before.position + 1:
        raise CannotFold(position, f"expected position {before.position + 1}")
    edit = Edit(state, position)
    changed, effective_at = before.changed, before.effective_at
    try:
        if position == 0:
            _begin(edit, entry)
        elif entry.outcome != "refused":
            _apply(edit, entry.event, entry.effect or NO_EFFECT)
            changed, effective_at = position, entry.effective_at
    except ValueError as error:
        state.undo(edit.changes)
        raise CannotFold(position, str(error)) from None
    edit.make(HeadChange(before, Head(position, entry.recorded_at, changed, effective_at)))
    return edit.changes


def _begin(edit: Edit, entry: Entry) -> None:
    if not isinstance(entry.event, events.LedgerCreated):
        raise ValueError("a log begins with ledger.created")
    effect = entry.effect or NO_EFFECT
    edit.make(OriginChange(None, Origin(entry.event, entry.recorded_at, effect.sits_in_owner)))
    edit.mention(ADMIN_ROLE)
    for seed in effect.seeds:
        edit.create(seed.resource, seed.kind, seed.name, seed.parent)
        _replace_rows(edit, seed.resource, seed.rows, effect)


def _apply(edit: Edit, event: events.LoggedEvent, effect: Effect) -> None:
    edit.mention(event.actor)
    if isinstance(event, events.AclEvent):
        _change_acls(edit, event, effect)
    elif isinstance(event, events.MemberEvent):
        edit.set_member(event.group, event.member, isinstance(event, events.MemberAdded))
        edit.touch(event.group)
    elif isinstance(event, events.Creation):
        _create(edit, event, effect)
    elif isinstance(event, events.ResourceDeleted):
        _delete(edit, event.resource, event.recursive, effect)
    elif isinstance(event, events.ServiceEvent):
        _register(edit, event)
    elif effect.remove:
        _delete(edit, event.resource, True, effect)
    else:
        _alter(edit, event)
        _settle(edit, event.resource, effect)


def _create(edit: Edit, event: events.Creation, effect: Effect) -> None:
    if isinstance(event, events.ResourceCreated):
        kind, name = event.kind, event.name
        if event.owner is not None:
            edit.mention(event.owner)
    else:
        source = edit.node(event.source)
        kind = source.kind
        name = (event.name if isinstance(event, events.ResourceCopied) else None) or source.name
    parent, inherit = event.parent or effect.parent, effect.inherit is not False
    node = edit.create(event.resource, kind, name, parent, effect.owner, inherit, effect.status)
    if isinstance(event, events.DraftCreated):
        edit.update(node.id, predecessor=source.id)
        edit.update(source.id, successor=node.id)
    _settle_rows(edit, node.id, effect)
    edit.touch(node.id)


def _alter(edit: Edit, event: events.ResourceEvent) -> None:
    node = edit.node(event.resource)
    match event:
        case events.ResourceRenamed():
            edit.update(node.id, name=event.name)
        case events.ResourceMoved():
            edit.update(node.id, parent=_new_container(edit, node.id, event.parent))
        case events.OwnerChanged():
            edit.update(node.id, owner=_new_container(edit, node.id, event.owner))
        case events.ResourcePublished() if node.published is None:
            edit.update(node.id, published=edit.position)


def _new_container(edit: Edit, id: str, container: str) -> str:
    """No rule set lets a cycle in, and every walk of the tree relies on there being none."""
    if any(above.id == id for above in lineage(edit.state, container)):
        raise ValueError(f"{id!r} would sit inside itself")
    return edit.node(container).id


def _delete(edit: Edit, top: str, recursive: bool, effect: Effect) -> None:
    state = edit.state
    below = descendants(state, top) if recursive else []
    for id in [*reversed(below), top]:
        if effect.only_status is None or (
            edit.node(id).status == effect.only_status and not contents(state, id)
        ):
            edit.remove(id)
        else:
            edit.update(id, status=effect.status)
            edit.touch(id)


def _change_acls(edit: Edit, event: events.AclEvent, effect: Effect) -> None:
    _change_acl(edit, event.resource, event, effect)
    _settle(edit, event.resource, effect)
    if not event.recursive:
        return
    for id in descendants(edit.state, event.resource):
        if effect.only_kind is None or edit.node(id).kind == effect.only_kind:
            if effect.below == "same":
                _change_acl(edit, id, event, effect)
            elif effect.below == "inherit":
                edit.update(id, inherit=True)
                _replace_rows(edit, id, (), effect)
        edit.touch(id)


def _change_acl(edit: Edit, id: str, event: events.AclEvent, effect: Effect) -> None:
    edit.node(id)
    if isinstance(event, events.AclReplaced):
        _replace_rows(edit, id, event.acl, effect)
        return
    if isinstance(event, events.InheritanceChanged):
        edit.update(id, inherit=event.inherit)
        return
    principal = edit.mention(event.principal)
    old = edit.state.rows(id).get(principal)
    if isinstance(event, events.PermissionGranted):
        allow, deny = _spelled_out(event.allow, effect), _spelled_out(event.deny, effect)
        if old is not None and not effect.replace:
            allow, deny = allow | (set(old.allow) - deny), deny | (set(old.deny) - allow)
        edit.set_row(id, principal, allow, deny)
    elif event.rights is None:
        edit.drop_row(id, principal)
    elif old is not None:
        unset = _spelled_out(event.rights, effect)
        edit.set_row(id, principal, set(old.allow) - unset, set(old.deny) - unset)


def _settle(edit: Edit, id: str, effect: Effect) -> None:
    """Give the event's resource the flag, the status and the rows that the rule set decided on."""
    if effect.inherit is not None:
        edit.update(id, inherit=effect.inherit)
    if effect.status is not None:
        edit.update(id, status=effect.status)
    _settle_rows(edit, id, effect)
    edit.touch(id)


def _settle_rows(edit: Edit, id: str, effect: Effect) -> None:
    if effect.rows is not None:
        _replace_rows(edit, id, effect.rows, effect)
    elif effect.rows_from is not None:
        source = edit.node(effect.rows_from).id
        rows = [
            events.AclRow(principal, row.allow, row.deny)
            for principal, row in edit.state.rows(source).items()
        ]
        _replace_rows(edit, id, rows, NO_EFFECT, source)


def _replace_rows(
    edit: Edit, id: str, rows: Sequence[events.AclRow], effect: Effect, copied_from: str | None = None
) -> None:
    named = {edit.mention(row.principal) for row in rows}
    for principal in [principal for principal in edit.state.rows(id) if principal not in named]:
        edit.drop_row(id, principal)
    for row in rows:
        edit.set_row(
            id, row.principal, _spelled_out(row.allow, effect), _spelled_out(row.deny, effect), copied_from
        )


def _spelled_out(rights: Iterable[str], effect: Effect) -> frozenset[str]:
    if effect.means is None:
        return frozenset(rights)
    return frozenset(right for name in rights for right in effect.means.get(name, (name,)))


def _register(edit: Edit, event: events.ServiceEvent) -> None:
    state = edit.state
    if isinstance(event, events.LedgerCreated):
        edit.make(LedgerChange(event.name, state.ledgers.get(event.name), event))
    elif isinstance(event, events.TokenIssued):
        edit.make(TokenChange(event.token_id, state.tokens.get(event.token_id), event))
    elif event.token_id in state.tokens:
        edit.make(TokenChange(event.token_id, state.tokens[event.token_id], None))
