"""What is true at one position, and the read-only view through which the rules see it."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Literal, Protocol

from msgspec import Struct

from ledger.model.entries import Status
from ledger.model.layers import Layer, Layers, in_force
from ledger.model.names import is_named_principal

# The methods of a `View` and the index of `State.carriers`, and the key of those that take none.
Lookup = Literal[
    "node",
    "rows",
    "version",
    "children",
    "owned",
    "granted",
    "groups",
    "members",
    "users",
    "resources",
    "member_deadlines",
    "carriers",
]
WHOLE = ""


class Node(Struct, frozen=True, gc=False):
    """A resource, a user, a group or a role. Each number is the position of the entry behind a field."""

    id: str
    kind: str
    name: str | None
    parent: str | None
    owner: str | None
    inherit: bool
    status: Status | None
    created: int
    parent_since: int
    owner_since: int
    inherit_since: int
    status_since: int
    changed: int  # The last entry that changed any field here.
    published: int | None = None  # The first publication.
    predecessor: str | None = None  # The living versions before and after this one.
    successor: str | None = None


class Row(Struct, frozen=True, gc=False):
    """One principal's rights on one resource. Both tuples are sorted, and at least one has a right."""

    allow: tuple[str, ...]
    deny: tuple[str, ...]
    changed: int  # The last entry that changed this row.
    earlier: tuple[tuple[str, int], ...] = ()  # The rights that were set before it, and where.
    copied_from: str | None = None
    layers: Layers = ()  # All that the row is made of, if any of it is temporary.

    def since(self, right: str) -> int:
        """The position of the entry that allowed or denied this right."""
        for name, position in self.earlier:
            if name == right:
                return position
        return self.changed

    def grants(self) -> set[int]:
        """The positions of the temporary grants in this row."""
        return {layer.grant for layer in self.layers if layer.grant is not None}


def layers_of(row: Row | None) -> Layers:
    """A row as layers, also if none of it is temporary."""
    if row is None or row.layers:
        return () if row is None else row.layers
    return tuple(
        Layer(
            allow=tuple(right for right in row.allow if row.since(right) == since),
            deny=tuple(right for right in row.deny if row.since(right) == since),
            since=since,
        )
        for since in sorted(set(map(row.since, row.allow + row.deny)))
    )


def row_of(layers: Layers, changed: int, copied_from: str | None = None) -> Row | None:
    """The row that layers make, or None if they have no right."""
    allow, deny = in_force(layers)
    if not allow and not deny:
        return None
    earlier = tuple((right, since) for right, since in sorted((allow | deny).items()) if since != changed)
    kept = layers if any(layer.grant is not None for layer in layers) else ()
    return Row(tuple(sorted(allow)), tuple(sorted(deny)), changed, earlier, copied_from, kept)


def carriers_key(grant: int, principal: str) -> str:
    """The key under which the resources are found whose rows have a temporary grant in them."""
    return f"{grant} {principal}"


class View(Protocol):
    """A ledger at one position: the state in memory, or a slice of the past loaded on demand.

    Nothing returned may be changed, and collections come in no particular order.
    """

    @property
    def sits_in_owner(self) -> bool:
        """Whether a thing's container is its owner, not its parent."""

    def node(self, id: str, /) -> Node | None: ...

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        """The resource's own rows, by principal."""

    def version(self, id: str, /) -> int:
        """The number that `if_version` is compared with."""

    def children(self, parent: str, /) -> Collection[str]: ...

    def owned(self, owner: str, /) -> Collection[str]: ...

    def granted(self, principal: str, /) -> Collection[str]:
        """Everything that has a row for this principal."""

    def groups(self, member: str, /) -> Mapping[str, int]:
        """The groups and roles that hold this member directly, and the position that added it."""

    def members(self, group: str, /) -> Mapping[str, int]:
        """The direct members of a group or a role, and the position that added each."""

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        """The direct members whose membership is temporary, and when each ends."""

    def users(self) -> Collection[str]: ...

    def resources(self) -> Iterable[str]:
        """Every node that `is_resource`."""


def is_resource(node: Node | None) -> bool:
    """Whether lists of resources hold this node. Of the principals, they hold only projects."""
    return node is not None and (node.kind == "project" or not is_named_principal(node.id))
