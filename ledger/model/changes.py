"""The changes that move a state forwards and back.

Only a `Change` alters what a `State` shows, and each knows the value before and after. So the same list
serves to take an entry back, and to feed the projections.
"""

from datetime import datetime
from typing import Any, Protocol, TypeVar

from msgspec import Struct

from ledger.model.departures import Departure
from ledger.model.divergence import Divergence
from ledger.model.events import Expiry, LedgerCreated, TokenIssued
from ledger.model.facts import Node, Row, carriers_key
from ledger.model.head import Head, Origin
from ledger.model.names import is_named_principal
from ledger.model.naming import Naming
from ledger.model.tiers import Tier

_Value = TypeVar("_Value")


class Changeable(Protocol):
    """What a change writes to. `State` describes each."""

    head: Head
    origin: Origin | None
    top: Tier
    levels: dict[str, int] | None

    def register(self, name: str) -> Any: ...


class NodeChange(Struct, frozen=True, gc=False):
    """A node was created (`before` is None), changed, or removed (`after` is None)."""

    id: str
    before: Node | None
    after: Node | None

    def write(self, state: Changeable, node: Node | None) -> None:
        top = state.top
        if (old := self.before if node is self.after else self.after) is not None:
            _index(top, old, None)
            if state.levels and (node is None or (node.parent, node.owner) != (old.parent, old.owner)):
                state.levels.clear()
        top.put_node(self.id, node)
        if node is not None:
            _index(top, node, True)


class RowChange(Struct, frozen=True, gc=False):
    """A principal's row on a resource was added (`before` is None), changed, or removed."""

    resource: str
    principal: str
    before: Row | None
    after: Row | None

    def write(self, state: Changeable, row: Row | None) -> None:
        top = state.top
        old = self.before if row is self.after else self.after
        if old is not None and old.layers:
            self._index_grants(top, old, None)
        if row is not None and row.layers:
            self._index_grants(top, row, True)
        top.put_row(self.resource, self.principal, row)
        if old is None or row is None:
            top.put_link("granted", self.principal, self.resource, None if row is None else True)

    def _index_grants(self, top: Tier, row: Row, present: bool | None) -> None:
        for grant in row.grants():
            top.put_link("carriers", carriers_key(grant, self.principal), self.resource, present)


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

    def write(self, state: Changeable, since: int | None) -> None:
        if self.old_expires_at != self.expires_at:
            deadline = self.expires_at if since == self.after else self.old_expires_at
            state.top.put_link("member_deadlines", self.group, self.member, deadline)
        state.top.put_link("members", self.group, self.member, since)
        state.top.put_link("groups", self.member, self.group, since)


class VersionChange(Struct, frozen=True, gc=False):
    """A node's version changed. 0 is that of something that no entry has named, or that is gone."""

    id: str
    before: int
    after: int

    def write(self, state: Changeable, version: int) -> None:
        state.top.put_version(self.id, version)


class DeadlineChange(Struct, frozen=True, gc=False):
    """The log came to owe the end of the grant at a position, or owes it no longer."""

    grant: int
    before: Expiry | None
    after: Expiry | None

    def write(self, state: Changeable, end: Expiry | None) -> None:
        state.register("deadlines").put(self.grant, end)


class HeadChange(Struct, frozen=True, gc=False):
    before: Head
    after: Head

    def write(self, state: Changeable, head: Head) -> None:
        state.head = head


class OriginChange(Struct, frozen=True, gc=False):
    before: Origin | None
    after: Origin | None

    def write(self, state: Changeable, origin: Origin | None) -> None:
        state.origin = origin


class LedgerChange(Struct, frozen=True, gc=False):
    name: str
    before: LedgerCreated | None
    after: LedgerCreated | None

    def write(self, state: Changeable, settings: LedgerCreated | None) -> None:
        _put(state.register("ledgers"), self.name, settings)


class TokenChange(Struct, frozen=True, gc=False):
    token_id: str
    before: TokenIssued | None
    after: TokenIssued | None

    def write(self, state: Changeable, token: TokenIssued | None) -> None:
        _put(state.register("tokens"), self.token_id, token)


class DivergenceChange(Struct, frozen=True, gc=False):
    key: str
    before: Divergence | None
    after: Divergence | None

    def write(self, state: Changeable, divergence: Divergence | None) -> None:
        _put(state.register("divergences"), self.key, divergence)


class DepartureChange(Struct, frozen=True, gc=False):
    user: str
    before: Departure | None
    after: Departure | None

    def write(self, state: Changeable, departure: Departure | None) -> None:
        _put(state.register("departures"), self.user, departure)


class NamingChange(Struct, frozen=True, gc=False):
    principal: str
    before: Naming | None
    after: Naming | None

    def write(self, state: Changeable, naming: Naming | None) -> None:
        state.register("namings").put(self.principal, naming)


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


def _index(top: Tier, node: Node, present: bool | None) -> None:
    if node.parent is not None:
        top.put_link("children", node.parent, node.id, present)
    if node.owner is not None:
        top.put_link("owned", node.owner, node.id, present)
    if is_named_principal(node.id):
        top.put_link("principals", node.id.partition(":")[0], node.id, present)


def _put(table: dict[str, _Value], key: str, value: _Value | None) -> None:
    if value is None:
        del table[key]
    else:
        table[key] = value
