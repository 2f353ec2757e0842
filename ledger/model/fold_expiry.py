"""The fold of deadlines and their ends. Like the rest of the fold, it is part of the stored format."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from ledger.model.changes import Change, DeadlineChange, MemberChange, RowChange
from ledger.model.deadlines import end_of
from ledger.model.edit import Edit
from ledger.model.entries import Effect, Entry
from ledger.model.events import Expiry, MemberExpired, PermissionExpired, is_expiry, is_temporary
from ledger.model.facts import carriers_key
from ledger.model.layers import without_grant
from ledger.model.senders import is_bound
from ledger.model.state import State


def permission_expired(edit: Edit, event: PermissionExpired, effect: Effect) -> None:
    """Take a grant out of every row that still has it, wherever it has been applied or copied to."""
    for id in sorted(edit.state.carriers(carriers_key(event.grant, event.principal))):
        if (row := edit.state.row(id, event.principal)) is not None:
            layers = without_grant(row.layers, event.grant, event.occurred_at)
            edit.set_layers(id, event.principal, layers, row.copied_from)
            edit.touch(id)


def member_expired(edit: Edit, event: MemberExpired, effect: Effect) -> None:
    if _is_in_force(edit.state, event):
        edit.set_member(event.group, event.member, False)
        edit.touch(event.group)


def copy_temporary_rows(edit: Edit, id: str, source: str) -> None:
    """Give a copy of a resource's rows their deadlines, and what lies below those."""
    for principal, row in list(edit.state.rows(source).items()):
        if row.layers:
            layers = tuple(replace(each, since=edit.position) for each in row.layers)
            edit.set_layers(id, principal, layers, source)


def track_deadlines(edit: Edit, entry: Entry, changes: Sequence[Change], is_recording: bool) -> bool:
    """Note the ends that are owed after an entry and its changes. Return whether any no longer is.

    In `record` mode a late entry can put in force a grant that was refused, revoked or extended. So
    there an end is owed whatever becomes of its grant.
    """
    event = entry.event
    settled = {event.grant} if is_expiry(event) else set()
    suspects = set() if is_recording else set(_grants_before(changes))
    if is_temporary(event):
        end = end_of(event, entry.position)
        if _may_apply(entry) if is_recording else _is_in_force(edit.state, end):
            edit.make(DeadlineChange(entry.position, None, end))
    ends = edit.state.deadlines.ends
    settled.update(each for each in suspects if each in ends and not _is_in_force(edit.state, ends[each]))
    gone = [DeadlineChange(grant, ends[grant], None) for grant in sorted(settled) if grant in ends]
    for change in gone:
        edit.make(change)
    return bool(gone)


def _may_apply(entry: Entry) -> bool:
    """Whether an entry took effect, or was refused in a way that a late entry could overturn."""
    return entry.outcome != "refused" or (entry.reason in ("not_found", "conflict") and not is_bound(entry))


def _grants_before(changes: Sequence[Change]) -> Iterator[int]:
    for change in changes:
        if type(change) is RowChange and change.before is not None:
            yield from change.before.grants()
        elif type(change) is MemberChange and change.before is not None:
            yield change.before


def _is_in_force(state: State, end: Expiry) -> bool:
    if isinstance(end, MemberExpired):
        return state.members(end.group).get(end.member) == end.grant
    return bool(state.carriers(carriers_key(end.grant, end.principal)))
