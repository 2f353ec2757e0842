"""A ledger's present state in memory, and the changes that move it forwards and back.

Only a `Change` alters a `State`, and each knows the value before and after. So the same list serves
to roll back a trial, to apply it again once it is committed, and to feed the projections.
Memory follows what is alive: a fact that ends leaves nothing behind, but for a deleted user's `Departure`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, TypeVar

from msgspec import Struct

from ledger.model.deadlines import Deadlines
from ledger.model.departures import Departure
from ledger.model.disorder import IN_ORDER, Disorder
from ledger.model.divergence import Divergence
from ledger.model.events import Expiry, LedgerCreated, RightAdded, TokenIssued
from ledger.model.facts import Node, Row, carriers_key, is_resource
from ledger.model.names import is_user
from ledger.model.naming import Naming, Namings

BEFORE_ALL = datetime.min.replace(tzinfo=UTC)

_Value = TypeVar("_Value")
_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Head(Struct, frozen=True, gc=False):
    """Where the log ends, and the floors under the next entry's two times."""

    position: int = -1
    recorded_at: datetime = BEFORE_ALL
    changed: int = 0  # The last state-changing entry, and its effective time.
    effective_at: datetime = BEFORE_ALL
    # The rest moves in `record` mode alone.
    latest: datetime = BEFORE_ALL  # The latest time of any event, refused ones included.
    refusals: int = 0
    disorder: Disorder = IN_ORDER
    # In either mode: the last entry that logged an end which was owed, or made one needless.
    deadline_settled: int = 0


class Origin(Struct, frozen=True, gc=False):
    """What position 0 fixed for the life of the ledger, and the rights that it has gained since."""

    settings: LedgerCreated
    created_at: datetime
    sits_in_owner: bool
    added_rights: tuple[tuple[int, RightAdded], ...] = ()  # Each with its position.


class State:
    """The `View` of the present."""

    def __init__(self) -> None:
        self.head = Head()
        self.origin: Origin | None = None
        self.ledgers: dict[str, LedgerCreated] = {}  # These three fill in the system ledger alone.
        self.tokens: dict[str, TokenIssued] = {}
        self.divergences: dict[str, Divergence] = {}
        self.departures: dict[str, Departure] = {}
        self.namings = Namings()
        self._nodes: dict[str, Node] = {}
        self._rows: dict[str, dict[str, Row]] = {}
        self._members: dict[str, dict[str, int]] = {}
        self._versions: dict[str, int] = {}
        self._member_deadlines: dict[str, dict[str, datetime]] = {}
        self.deadlines = Deadlines()
        # Indexes over the tables above.
        self._carriers: dict[str, dict[str, bool]] = {}
        self._users: set[str] = set()
        self._children: dict[str, dict[str, bool]] = {}
        self._owned: dict[str, dict[str, bool]] = {}
        self._granted: dict[str, dict[str, bool]] = {}
        self._groups: dict[str, dict[str, int]] = {}

    @property
    def sits_in_owner(self) -> bool:
        return self.origin is not None and self.origin.sits_in_owner

    @property
    def is_recording(self) -> bool:
        """Whether the ledger is in `record` mode."""
        return self.origin is not None and self.origin.settings.mode == "record"

    def node(self, id: str, /) -> Node | None:
        return self._nodes.get(id)

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        return self._rows.get(resource, _NOTHING)

    def row(self, resource: str, principal: str, /) -> Row | None:
        return None if (rows := self._rows.get(resource)) is None else rows.get(principal)

    def version(self, id: str, /) -> int:
        return self._versions.get(id, 0)

    def children(self, parent: str, /) -> Collection[str]:
        return self._children.get(parent, _NOTHING)

    def owned(self, owner: str, /) -> Collection[str]:
        return self._owned.get(owner, _NOTHING)

    def granted(self, principal: str, /) -> Collection[str]:
        return self._granted.get(principal, _NOTHING)

    def groups(self, member: str, /) -> Mapping[str, int]:
        return self._groups.get(member, _NOTHING)

    def members(self, group: str, /) -> Mapping[str, int]:
        return self._members.get(group, _NOTHING)

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        return self._member_deadlines.get(group, _NOTHING)

    def carriers(self, key: str, /) -> Collection[str]:
        """The resources whose rows have the temporary grant that a `carriers_key` names."""
        return self._carriers.get(key, _NOTHING)

    def users(self) -> Collection[str]:
        return self._users

    def resources(self) -> Iterable[str]:
        return (id for id, node in self._nodes.items() if is_resource(node))

    def nodes(self) -> Collection[Node]:
        return self._nodes.values()

    def tables(
        self,
    ) -> tuple[
        Mapping[str, Node],
        Mapping[str, Mapping[str, Row]],
        Mapping[str, Mapping[str, int]],
        Mapping[str, int],
    ]:
        """Nodes, rows, members and versions. The rest of the view follows, but for members' deadlines."""
        return self._nodes, self._rows, self._members, self._versions

    def touch(self, id: str, position: int) -> "VersionChange":
        """Set a node's version, and return the change. It is a shortcut, as nearly every entry makes one."""
        change = VersionChange(id, self._versions.get(id, 0), position)
        self._versions[id] = position
        return change

    def redo(self, changes: Iterable["Change"]) -> None:
        for change in changes:
            change.write(self, change.after)  # type: ignore[arg-type]

    def undo(self, changes: Sequence["Change"]) -> None:
        for change in reversed(changes):
            change.write(self, change.before)  # type: ignore[arg-type]


class NodeChange(Struct, frozen=True, gc=False):
    """A node was created (`before` is None), changed, or removed (`after` is None)."""

    id: str
    before: Node | None
    after: Node | None

    def write(self, state: State, node: Node | None) -> None:
        id = self.id
        if (old := state._nodes.get(id)) is not None:
            _index(state, old, None)
        _put(state._nodes, id, node)
        if node is not None:
            _index(state, node, True)


class RowChange(Struct, frozen=True, gc=False):
    """A principal's row on a resource was added (`before` is None), changed, or removed."""

    resource: str
    principal: str
    before: Row | None
    after: Row | None

    def write(self, state: State, row: Row | None) -> None:
        if state._carriers and (old := state.row(self.resource, self.principal)) is not None and old.layers:
            self._index_grants(state, old, None)
        if row is not None and row.layers:
            self._index_grants(state, row, True)
        _put_within(state._rows, self.resource, self.principal, row)
        _put_within(state._granted, self.principal, self.resource, None if row is None else True)

    def _index_grants(self, state: State, row: Row, present: bool | None) -> None:
        for grant in row.grants():
            _put_within(state._carriers, carriers_key(grant, self.principal), self.resource, present)


class MemberChange(Struct, frozen=True, gc=False):
    """A member joined or left a group, or got another deadline.

    The values are the position that added the member. The two times go with `before` and `after`.
    """

    group: str
    member: str
    before: int | None
    after: int | None
    old_expires_at: datetime | None = None
    expires_at: datetime | None = None

    def write(self, state: State, since: int | None) -> None:
        if self.old_expires_at != self.expires_at:
            deadline = self.expires_at if since == self.after else self.old_expires_at
            _put_within(state._member_deadlines, self.group, self.member, deadline)
        _put_within(state._members, self.group, self.member, since)
        _put_within(state._groups, self.member, self.group, since)


class VersionChange(Struct, frozen=True, gc=False):
    """A node's version changed. 0 is that of something that no entry has named, or that is gone."""

    id: str
    before: int
    after: int

    def write(self, state: State, version: int) -> None:
        if version:
            state._versions[self.id] = version
        else:
            del state._versions[self.id]


class DeadlineChange(Struct, frozen=True, gc=False):
    """The log came to owe the end of the grant at a position, or owes it no longer."""

    grant: int
    before: Expiry | None
    after: Expiry | None

    def write(self, state: State, end: Expiry | None) -> None:
        state.deadlines.put(self.grant, end)


class HeadChange(Struct, frozen=True, gc=False):
    before: Head
    after: Head

    def write(self, state: State, head: Head) -> None:
        state.head = head


class OriginChange(Struct, frozen=True, gc=False):
    before: Origin | None
    after: Origin | None

    def write(self, state: State, origin: Origin | None) -> None:
        state.origin = origin


class LedgerChange(Struct, frozen=True, gc=False):
    name: str
    before: LedgerCreated | None
    after: LedgerCreated | None

    def write(self, state: State, settings: LedgerCreated | None) -> None:
        _put(state.ledgers, self.name, settings)


class TokenChange(Struct, frozen=True, gc=False):
    token_id: str
    before: TokenIssued | None
    after: TokenIssued | None

    def write(self, state: State, token: TokenIssued | None) -> None:
        _put(state.tokens, self.token_id, token)


class DivergenceChange(Struct, frozen=True, gc=False):
    key: str
    before: Divergence | None
    after: Divergence | None

    def write(self, state: State, divergence: Divergence | None) -> None:
        _put(state.divergences, self.key, divergence)


class DepartureChange(Struct, frozen=True, gc=False):
    user: str
    before: Departure | None
    after: Departure | None

    def write(self, state: State, departure: Departure | None) -> None:
        _put(state.departures, self.user, departure)


class NamingChange(Struct, frozen=True, gc=False):
    principal: str
    before: Naming | None
    after: Naming | None

    def write(self, state: State, naming: Naming | None) -> None:
        state.namings.put(self.principal, naming)


Change = (
    NodeChange
    | DepartureChange
    | RowChange
    | MemberChange
    | VersionChange
    | DeadlineChange
    | HeadChange
    | OriginChange
    | LedgerChange
    | TokenChange
    | DivergenceChange
    | NamingChange
)


def _index(state: State, node: Node, present: bool | None) -> None:
    if node.parent is not None:
        _put_within(state._children, node.parent, node.id, present)
    if node.owner is not None:
        _put_within(state._owned, node.owner, node.id, present)
    if is_user(node.id):
        (state._users.add if present else state._users.remove)(node.id)


def _put(table: dict[str, _Value], key: str, value: _Value | None) -> None:
    if value is None:
        del table[key]
    else:
        table[key] = value


def _put_within(table: dict[str, dict[str, _Value]], outer: str, key: str, value: _Value | None) -> None:
    if value is None:
        inner = table[outer]
        del inner[key]
        if not inner:
            del table[outer]
        elif len(inner) == 1:
            table[outer] = dict(inner)  # Keys that come and go would double its size.
    elif outer in table:
        table[outer][key] = value
    else:
        table[outer] = {key: value}
