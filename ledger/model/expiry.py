"""Which ends come before an event, and what holds at a time whose ends the log does not have yet."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import datetime

from ledger.model.edit import Edit
from ledger.model.events import LoggedEvent
from ledger.model.facts import Node, Row, View, row_of
from ledger.model.layers import unexpired
from ledger.model.state import State


def horizon(state: State, event: LoggedEvent | None, now: datetime) -> datetime:
    """The time up to which ends are logged before an event, or with None after a request's last.

    A `record` ledger goes by its feed's time. By the clock, the end of a grant in an old history would
    make late all that follows the grant.
    """
    now = max(now, state.head.recorded_at)
    if not state.is_recording:
        return now
    if event is None:
        return state.head.latest
    return max(state.head.latest, min(event.occurred_at or now, now))


def as_of_now(state: State, clock: Callable[[], datetime]) -> View:
    """The present, less any access whose end is due and not logged yet."""
    if state.deadlines.ends and state.deadlines.first_due(now := clock()) is not None:
        return Unexpired(state, now)
    return state


def drop_expired(state: State, time: datetime) -> None:
    """Take all that has expired by a time out of a state that will fold nothing more."""
    edit = Edit(state, state.head.position)
    temporary = (
        node.id
        for node in state.nodes()
        if state.member_deadlines(node.id) or any(row.layers for row in state.rows(node.id).values())
    )
    for id in list(temporary):
        for principal, row in list(state.rows(id).items()):
            if row.layers:
                edit.set_layers(id, principal, unexpired(row.layers, time), row.copied_from)
        for member, deadline in list(state.member_deadlines(id).items()):
            if deadline <= time:
                edit.set_member(id, member, False)


class Unexpired:
    """A view without what has expired by a time. It is good only while the view below stays as it is."""

    def __init__(self, base: View, time: datetime) -> None:
        self._base = base
        self._time = time

    @property
    def sits_in_owner(self) -> bool:
        return self._base.sits_in_owner

    def node(self, id: str, /) -> Node | None:
        return self._base.node(id)

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        return _RowsLeft(self._base.rows(resource), self._time)

    def version(self, id: str, /) -> int:
        return self._base.version(id)

    def children(self, parent: str, /) -> Collection[str]:
        return self._base.children(parent)

    def owned(self, owner: str, /) -> Collection[str]:
        return self._base.owned(owner)

    def granted(self, principal: str, /) -> Collection[str]:
        return {id: True for id in self._base.granted(principal) if principal in self.rows(id)}

    def groups(self, member: str, /) -> Mapping[str, int]:
        return {group: at for group, at in self._base.groups(member).items() if self._lasts(group, member)}

    def members(self, group: str, /) -> Mapping[str, int]:
        return {member: at for member, at in self._base.members(group).items() if self._lasts(group, member)}

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        deadlines = self._base.member_deadlines(group)
        return {member: deadline for member, deadline in deadlines.items() if deadline > self._time}

    def users(self) -> Collection[str]:
        return self._base.users()

    def resources(self) -> Iterable[str]:
        return self._base.resources()

    def _lasts(self, group: str, member: str) -> bool:
        deadline = self._base.member_deadlines(group).get(member)
        return deadline is None or deadline > self._time


class _RowsLeft(Mapping[str, Row]):
    """A resource's rows at a time. Each is worked out when it is wanted, since an ACL can be very long."""

    def __init__(self, rows: Mapping[str, Row], time: datetime) -> None:
        self._rows = rows
        self._time = time

    def __getitem__(self, principal: str) -> Row:
        row = self._rows[principal]
        if not row.layers:
            return row
        if (left := row_of(unexpired(row.layers, self._time), row.changed, row.copied_from)) is None:
            raise KeyError(principal)
        return left

    def __iter__(self) -> Iterator[str]:
        return (principal for principal, row in self._rows.items() if not row.layers or principal in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(True for _ in self)
