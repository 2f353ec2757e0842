"""The operations of the fold. Each keeps the state consistent, and records what it changed."""

from datetime import datetime
from functools import lru_cache
from sys import intern

from msgspec.structs import replace

from ledger.model.changes import Change, MemberChange, NodeChange, RowChange, VersionChange
from ledger.model.entries import Status
from ledger.model.facts import Node, Row, row_of
from ledger.model.layers import Layers
from ledger.model.names import is_named_principal
from ledger.model.state import State


class Edit:
    """The changes that entries make. `position` is that of the entry being folded.

    Rows and memberships are set by the id strings that `node` and `mention` give, not by the event's
    equal copies. So an id takes up memory once, however many rows and indexes name it.
    """

    __slots__ = ("changes", "position", "state")

    def __init__(self, state: State, position: int) -> None:
        self.state = state
        self.position = position
        self.changes: list[Change] = []

    def make(self, change: Change) -> None:
        """Apply a change to the state, and record it. Its `before` must be what the state has."""
        change.write(self.state, change.after)  # type: ignore[arg-type]
        self.changes.append(change)

    def node(self, id: str) -> Node:
        """The node of this id. A principal that is not known yet exists from now on."""
        node = self.state.node(id)
        if node is not None:
            return node
        if not is_named_principal(id):
            raise ValueError(f"{id!r} does not exist")
        return self.create(id, id.partition(":")[0])

    def mention(self, principal: str) -> str:
        """Return the stored id of a principal or an actor, creating its node if it is new.

        The built-in ones have no node.
        """
        if (node := self.state.node(principal)) is not None:
            return node.id
        return self.node(principal).id if is_named_principal(principal) else intern(principal)

    def create(
        self,
        id: str,
        kind: str,
        name: str | None = None,
        parent: str | None = None,
        owner: str | None = None,
        inherit: bool = True,
        status: Status | None = None,
    ) -> Node:
        parent = None if parent is None else self.node(parent).id
        owner = None if owner is None else self.node(owner).id
        if self.state.node(id) is not None:
            raise ValueError(f"{id!r} exists already")
        now = self.position
        node = Node(id, intern(kind), name, parent, owner, inherit, status, now, now, now, now, now, now)
        self.make(NodeChange(id, None, node))
        return node

    def update(self, id: str, **fields: object) -> None:
        """Set fields of a node, and the `…_since` of each that has one and gets a new value."""
        node = self.node(id)
        fields = {field: value for field, value in fields.items() if getattr(node, field) != value}
        if fields:
            since = {f"{field}_since": self.position for field in fields if hasattr(node, f"{field}_since")}
            self.make(NodeChange(node.id, node, replace(node, changed=self.position, **fields, **since)))

    def remove(self, id: str) -> None:
        """End a node, its rows, the rows that name it and its memberships, and close its line of versions."""
        state = self.state
        node = self.node(id)
        if state.children(id) or state.owned(id):
            raise ValueError(f"{id!r} still holds something")
        for principal in list(state.rows(id)):
            self.drop_row(id, principal)
        for resource in list(state.granted(id)):
            state.tick()
            self.drop_row(resource, id)
        for member in list(state.members(id)):
            self.set_member(id, member, False)
        for group in list(state.groups(id)):
            self.set_member(group, id, False)
        if node.predecessor is not None:
            self.update(node.predecessor, successor=node.successor)
        if node.successor is not None:
            self.update(node.successor, predecessor=node.predecessor)
        if version := state.version(id):
            self.make(VersionChange(node.id, version, 0))
        self.make(NodeChange(node.id, node, None))

    def touch(self, id: str) -> None:
        """Move a node's version on to this entry."""
        self.changes.append(self.state.touch(id, self.position))

    def set_row(
        self,
        resource: str,
        principal: str,
        allow: tuple[str, ...],
        deny: tuple[str, ...],
        copied_from: str | None = None,
    ) -> None:
        """Give a row exactly these rights for good. Each that it had so keeps the entry that set it."""
        allow, deny = _interned(allow), deny and _interned(deny)
        if not allow and not deny:
            self.drop_row(resource, principal)
            return
        old = before = self.state.row(resource, principal)
        if old is not None and old.layers:
            old = row_of(tuple(layer for layer in old.layers if layer.grant is None), old.changed)
        earlier: tuple[tuple[str, int], ...] = ()
        if old is not None:
            if old.allow == allow and old.deny == deny and old is before:
                return
            unchanged = [right for right in allow if right in old.allow]
            unchanged += [right for right in deny if right in old.deny]
            earlier = tuple((right, old.since(right)) for right in unchanged)
        row = Row(allow, deny, self.position, earlier, copied_from)
        self.make(RowChange(resource, principal, before, row))

    def set_layers(
        self, resource: str, principal: str, layers: Layers, copied_from: str | None = None
    ) -> None:
        """Make a row of these layers, where it has or gets a temporary one."""
        old = self.state.row(resource, principal)
        if old is None or old.layers != layers:
            self.make(RowChange(resource, principal, old, row_of(layers, self.position, copied_from)))

    def drop_row(self, resource: str, principal: str) -> None:
        if (old := self.state.row(resource, principal)) is not None:
            self.make(RowChange(resource, principal, old, None))

    def set_member(self, group: str, member: str, present: bool, expires_at: datetime | None = None) -> None:
        """Add or remove a member. One who is in the group for good stays so when added again."""
        state = self.state
        if not present:
            self.put_member(group, member, None, None)
        elif member not in state.members(group) or member in state.member_deadlines(group):
            self.put_member(group, member, self.position, expires_at)

    def put_member(self, group: str, member: str, added: int | None, expires_at: datetime | None) -> None:
        if (before := self.state.members(group).get(member)) != added:
            old_expires_at = self.state.member_deadlines(group).get(member)
            self.make(MemberChange(group, member, before, added, old_expires_at, expires_at))


@lru_cache(maxsize=4096)
def _interned(rights: tuple[str, ...]) -> tuple[str, ...]:
    """One sorted tuple for all the rows that hold the same rights."""
    return tuple(sorted(set(rights)))
