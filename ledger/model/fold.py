"""The fold: the state after an entry, from the state before it.

No rule is consulted. An entry carries its outcome and its `Effect`, so a log gives the same state
for ever, also after a rule has been corrected. That makes this file part of the stored format:
what it does with an entry that a release could write must never change.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC
from typing import Any

from msgspec.structs import replace

from ledger.model import events, fold_expiry
from ledger.model.changes import (
    Change,
    DivergenceChange,
    HeadChange,
    LedgerChange,
    NamingChange,
    OriginChange,
    TokenChange,
)
from ledger.model.divergence import DivergenceEvent, divergence_after, divergence_key
from ledger.model.edit import Edit
from ledger.model.entries import NO_EFFECT, Effect, Entry, changes_state, time_of
from ledger.model.errors import LedgerError
from ledger.model.facts import layers_of
from ledger.model.fold_corrections import set_fact
from ledger.model.fold_departures import DATED_TYPES, note_dates
from ledger.model.head import Head, Origin
from ledger.model.layers import Layer, with_permanent, with_temporary, without_rights
from ledger.model.names import ADMIN_ROLE, BARRED
from ledger.model.state import State
from ledger.model.tree import contents, descendants, lineage

_Fold = Callable[[Edit, Any, Effect], None]


class CannotFold(LedgerError):
    """An entry does not fit the state before it. It must not be skipped: it might be a revoke."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(f"the entry at position {position} cannot be applied: {cause}")
        self.position = position


def fold(state: State, entry: Entry) -> list[Change]:
    """Apply the next entry and return what it changed. On `CannotFold` the state is as it was."""
    return fold_all(state, (entry,))


def fold_all(state: State, entries: Iterable[Entry]) -> list[Change]:
    """Apply all of the next entries, or on any error none. The head moves once, at the end."""
    state.make_room()
    before = state.head
    recorded_at, changed, effective_at = before.recorded_at, before.changed, before.effective_at
    latest, refusals, disorder = before.latest, before.refusals, before.disorder
    deadline_settled = before.deadline_settled
    is_recording = state.is_recording
    edit = Edit(state, before.position)
    try:
        for entry in entries:
            position, event, recorded_at = entry.position, entry.event, entry.recorded_at
            if position != edit.position + 1:
                raise CannotFold(position, f"expected position {edit.position + 1}")
            edit.position = position
            if position == 0:
                _begin(edit, entry)
                is_recording = state.is_recording
                continue
            if (fold_event := _FOLDS.get(type(event))) is None:
                _fold_bookkeeping(edit, entry)
                if changes_state(entry):
                    changed = position
                if type(event) is events.LedgerRestated and not event.continued:
                    disorder = disorder.with_correction(position, event.known_at, latest)
                    refusals = event.refusals
                continue
            made = len(edit.changes)
            if entry.outcome != "refused":
                edit.mention(event.actor)
                fold_event(edit, event, entry.effect or NO_EFFECT)
                _unbar(edit, entry.effect)
                changed, effective_at = position, entry.effective_at
            elif is_recording:
                refusals += 1
            if type(event) in DATED_TYPES:
                note_dates(edit, entry, is_recording)
            has_deadlines = state.deadlines.ends or events.is_temporary(event)
            if has_deadlines and fold_expiry.track_deadlines(edit, entry, edit.changes[made:], is_recording):
                deadline_settled = position
            if is_recording:
                time = time_of(entry) if entry.late else entry.effective_at
                if time < latest:
                    disorder = disorder.with_late(position, time)
                else:
                    latest = time
    except Exception as error:
        state.undo(edit.changes)
        if isinstance(error, ValueError):
            raise CannotFold(edit.position, str(error)) from None
        raise
    state.head = Head(
        edit.position, recorded_at, changed, effective_at, latest, refusals, disorder, deadline_settled
    )
    state.top.weight += len(edit.changes) + edit.position - before.position
    edit.changes.append(HeadChange(before, state.head))
    return edit.changes


def apply_event(edit: Edit, event: events.Event | events.Expiry, effect: Effect | None) -> None:
    """Make the changes of an event that was not refused, as the entry at `edit.position`."""
    edit.mention(event.actor)
    _FOLDS[type(event)](edit, event, effect or NO_EFFECT)
    _unbar(edit, effect)


def _unbar(edit: Edit, effect: Effect | None) -> None:
    for user in () if effect is None else effect.unbar:
        edit.set_member(BARRED, user, False)


def _fold_bookkeeping(edit: Edit, entry: Entry) -> None:
    origin = edit.state.origin
    if type(entry.event) is events.RightAdded and origin is not None:
        added = (*origin.added_rights, (entry.position, entry.event))
        edit.make(OriginChange(origin, replace(origin, added_rights=added)))
    if isinstance(entry.event, DivergenceEvent):
        key = divergence_key(entry.event.ledger, entry.event.projection)
        known = edit.state.divergences.get(key)
        if (after := divergence_after(known, entry.event, entry.recorded_at)) is not known:
            edit.make(DivergenceChange(key, known, after))
    if named := edit.state.namings.after(entry):
        principal, naming = named
        edit.make(NamingChange(principal, edit.state.namings.by_principal.get(principal), naming))
    for fact in (entry.effect or NO_EFFECT).facts:
        set_fact(edit, fact)


def _begin(edit: Edit, entry: Entry) -> None:
    if not isinstance(entry.event, events.LedgerCreated):
        raise ValueError("a log begins with ledger.created")
    effect = entry.effect or NO_EFFECT
    edit.make(OriginChange(None, Origin(entry.event, entry.recorded_at, effect.sits_in_owner)))
    edit.mention(ADMIN_ROLE)
    for seed in effect.seeds:
        edit.create(seed.resource, seed.kind, seed.name, seed.parent)
        _replace_rows(edit, seed.resource, seed.rows, effect)


# Resources


def _created(edit: Edit, event: events.ResourceCreated, effect: Effect) -> None:
    if event.owner is not None:
        edit.mention(event.owner)
    _create(edit, event, event.kind, event.name, effect)


def _copied(edit: Edit, event: events.ResourceCopied, effect: Effect) -> None:
    source = edit.node(event.source)
    _create(edit, event, source.kind, event.name or source.name, effect)


def _drafted(edit: Edit, event: events.DraftCreated, effect: Effect) -> None:
    source = edit.node(event.source)
    _create(edit, event, source.kind, source.name, effect)
    edit.update(event.resource, predecessor=source.id)
    edit.update(source.id, successor=event.resource)


def _create(edit: Edit, event: events.Creation, kind: str, name: str | None, effect: Effect) -> None:
    id = event.resource
    parent = event.parent or effect.parent
    inherit = effect.inherit is not False
    edit.create(id, kind, name, parent, effect.owner, inherit, effect.status)
    _apply_effect_rows(edit, id, effect)
    edit.touch(id)


def _updated(edit: Edit, event: events.ResourceUpdated, effect: Effect) -> None:
    _apply_effect(edit, edit.node(event.resource).id, effect)


def _renamed(edit: Edit, event: events.ResourceRenamed, effect: Effect) -> None:
    edit.update(event.resource, name=event.name)
    _apply_effect(edit, event.resource, effect)


def _moved(edit: Edit, event: events.ResourceMoved, effect: Effect) -> None:
    edit.update(event.resource, parent=_new_container(edit, event.resource, event.parent))
    _apply_effect(edit, event.resource, effect)


def _owner_changed(edit: Edit, event: events.OwnerChanged, effect: Effect) -> None:
    edit.update(event.resource, owner=_new_container(edit, event.resource, event.owner))
    _apply_effect(edit, event.resource, effect)


def _new_container(edit: Edit, id: str, container: str) -> str:
    """Return the id of a node's new parent or owner, unless that would make a cycle.

    No rule set lets a cycle in, and every walk of the tree relies on there being none.
    """
    container = edit.node(container).id
    if any(above.id == id for above in lineage(edit.state, container)):
        raise ValueError(f"{id!r} would sit inside itself")
    return container


def _published(edit: Edit, event: events.ResourcePublished, effect: Effect) -> None:
    if effect.remove:
        _delete(edit, event.resource, True, effect)
        return
    if edit.node(event.resource).published is None:
        edit.update(event.resource, published=edit.position)
    _apply_effect(edit, event.resource, effect)


def _deleted(edit: Edit, event: events.ResourceDeleted, effect: Effect) -> None:
    for id in list(edit.state.owned(event.resource)) if effect.disown else ():
        edit.update(id, owner=None)
        edit.touch(id)
    _delete(edit, event.resource, event.recursive, effect)
    if effect.bar:
        edit.set_member(edit.mention(BARRED), event.resource, True)


def _delete(edit: Edit, top: str, recursive: bool, effect: Effect) -> None:
    state = edit.state
    only = effect.only_status
    below = descendants(state, top) if recursive else []
    for id in [*reversed(below), top]:
        if only is None or (edit.node(id).status == only and not contents(state, id)):
            edit.remove(id)
        else:
            edit.update(id, status=effect.status)
            edit.touch(id)


def _apply_effect(edit: Edit, id: str, effect: Effect) -> None:
    """Give the event's resource the flag, the status and the rows that the rule set decided on."""
    if effect is not NO_EFFECT:
        if effect.inherit is not None:
            edit.update(id, inherit=effect.inherit)
        if effect.status is not None:
            edit.update(id, status=effect.status)
        _apply_effect_rows(edit, id, effect)
    edit.touch(id)


def _apply_effect_rows(edit: Edit, id: str, effect: Effect) -> None:
    if effect.rows is not None:
        _replace_rows(edit, id, effect.rows, effect)
    elif effect.rows_from is not None:
        source = edit.node(effect.rows_from).id
        if source == id:
            return
        lasting = ((name, row) for name, row in edit.state.rows(source).items() if not row.layers)
        rows = [events.AclRow(name, row.allow, row.deny) for name, row in lasting]
        _replace_rows(edit, id, rows, NO_EFFECT, source)
        fold_expiry.copy_temporary_rows(edit, id, source)


# ACLs. Each of the four events is a change to one resource, which `recursive` may repeat below it.


def _acl_event(change: Callable[[Edit, str, Any, Effect], None]) -> _Fold:
    def fold_event(edit: Edit, event: events.AclEvent, effect: Effect) -> None:
        top = edit.node(event.resource).id
        change(edit, top, event, effect)
        _apply_effect(edit, top, effect)
        for id in descendants(edit.state, top) if event.recursive else ():
            if effect.only_kind is None or edit.node(id).kind == effect.only_kind:
                if effect.below == "same":
                    change(edit, id, event, effect)
                elif effect.below == "inherit":
                    edit.update(id, inherit=True)
                    _replace_rows(edit, id, (), effect)
            edit.touch(id)

    return fold_event


def _grant(edit: Edit, id: str, event: events.PermissionGranted, effect: Effect) -> None:
    principal = edit.mention(event.principal)
    allow, deny = _expand_shorthands(event.allow, effect), _expand_shorthands(event.deny, effect)
    old = edit.state.row(id, principal)
    if event.expires_at is not None:
        layer = replace(
            _layer(edit, allow, deny),
            replaces=effect.replace,
            expires_at=event.expires_at.astimezone(UTC),
            grant=edit.position,
        )
        edit.set_layers(id, principal, with_temporary(layers_of(old), layer))
    elif old is None or effect.replace:
        edit.set_row(id, principal, allow, deny)
    elif old.layers:
        edit.set_layers(id, principal, with_permanent(old.layers, _layer(edit, allow, deny)))
    else:
        edit.set_row(id, principal, allow + _without(old.allow, deny), deny + _without(old.deny, allow))


def _layer(edit: Edit, allow: tuple[str, ...], deny: tuple[str, ...]) -> Layer:
    return Layer(allow=tuple(sorted(set(allow))), deny=tuple(sorted(set(deny))), since=edit.position)


def _revoke(edit: Edit, id: str, event: events.PermissionRevoked, effect: Effect) -> None:
    principal = edit.mention(event.principal)
    if event.rights is None:
        edit.drop_row(id, principal)
    elif (old := edit.state.row(id, principal)) is not None:
        unset = _expand_shorthands(event.rights, effect)
        if old.layers:
            edit.set_layers(id, principal, without_rights(old.layers, unset))
        else:
            edit.set_row(id, principal, _without(old.allow, unset), _without(old.deny, unset))


def _replace(edit: Edit, id: str, event: events.AclReplaced, effect: Effect) -> None:
    _replace_rows(edit, id, event.acl, effect)


def _set_inherit(edit: Edit, id: str, event: events.InheritanceChanged, effect: Effect) -> None:
    edit.update(id, inherit=event.inherit)


def _replace_rows(
    edit: Edit, id: str, rows: Sequence[events.AclRow], effect: Effect, copied_from: str | None = None
) -> None:
    id = edit.node(id).id
    named = {edit.mention(row.principal): row for row in rows}
    for principal in [principal for principal in edit.state.rows(id) if principal not in named]:
        edit.drop_row(id, principal)
    for principal, row in named.items():
        allow, deny = _expand_shorthands(row.allow, effect), _expand_shorthands(row.deny, effect)
        edit.set_row(id, principal, allow, deny, copied_from)


def _expand_shorthands(rights: tuple[str, ...], effect: Effect) -> tuple[str, ...]:
    if effect.means is None:
        return rights
    return tuple(right for name in rights for right in effect.means.get(name, (name,)))


def _without(rights: tuple[str, ...], unwanted: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(right for right in rights if right not in unwanted)


# Members, and the system ledger's own events


def _membership(edit: Edit, event: events.MemberEvent, effect: Effect) -> None:
    present = type(event) is events.MemberAdded
    group = edit.mention(event.group)
    expires_at = getattr(event, "expires_at", None)
    edit.set_member(group, edit.mention(event.member), present, expires_at and expires_at.astimezone(UTC))
    edit.touch(group)


def _ledger_created(edit: Edit, event: events.LedgerCreated, effect: Effect) -> None:
    edit.make(LedgerChange(event.name, edit.state.ledgers.get(event.name), event))


def _token_issued(edit: Edit, event: events.TokenIssued, effect: Effect) -> None:
    edit.make(TokenChange(event.token_id, edit.state.tokens.get(event.token_id), event))


def _token_revoked(edit: Edit, event: events.TokenRevoked, effect: Effect) -> None:
    if (issued := edit.state.tokens.get(event.token_id)) is not None:
        edit.make(TokenChange(event.token_id, issued, None))


_FOLDS: dict[type[events.LoggedEvent], _Fold] = {
    events.ResourceCreated: _created,
    events.ResourceCopied: _copied,
    events.DraftCreated: _drafted,
    events.ResourceUpdated: _updated,
    events.ResourceRenamed: _renamed,
    events.ResourceMoved: _moved,
    events.OwnerChanged: _owner_changed,
    events.ResourcePublished: _published,
    events.ResourceDeleted: _deleted,
    events.PermissionGranted: _acl_event(_grant),
    events.PermissionRevoked: _acl_event(_revoke),
    events.AclReplaced: _acl_event(_replace),
    events.InheritanceChanged: _acl_event(_set_inherit),
    events.MemberAdded: _membership,
    events.MemberRemoved: _membership,
    events.PermissionExpired: fold_expiry.permission_expired,
    events.MemberExpired: fold_expiry.member_expired,
    events.LedgerCreated: _ledger_created,
    events.TokenIssued: _token_issued,
    events.TokenRevoked: _token_revoked,
}
