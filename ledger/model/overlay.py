"""A ledger as it would be after some changes, laid over a view that they never touch."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, cast

from ledger.model.changes import Change, MemberChange, NodeChange, RowChange, VersionChange
from ledger.model.edit import Edit
from ledger.model.facts import WHOLE, Lookup, Node, Row, View, carriers_key, is_resource
from ledger.model.names import is_user
from ledger.model.state import State
from ledger.model.tiers import NOTHING, Patched

# For each lookup and key, the items that differ from the view below. None stands for an item that is gone.
Patches = dict[tuple[Lookup, str], dict[str, Any]]
# A lookup, its key, an item, and the item's value before and after.
ItemChange = tuple[Lookup, str, str, Any, Any]


def item_changes(changes: Iterable[Change]) -> Iterator[ItemChange]:
    """Spell out what changes do to each lookup of a `View`. Versions are left out."""
    for change in changes:
        if type(change) is RowChange:
            yield "rows", change.resource, change.principal, change.before, change.after
            before, after = _exists(change.before), _exists(change.after)
            if before != after:
                yield "granted", change.principal, change.resource, before, after
            if (change.before and change.before.layers) or (change.after and change.after.layers):
                yield from _of_grants(change)
        elif type(change) is MemberChange:
            yield "members", change.group, change.member, change.before, change.after
            yield "groups", change.member, change.group, change.before, change.after
            if change.old_expires_at != change.expires_at:
                yield (
                    "member_deadlines",
                    change.group,
                    change.member,
                    change.old_expires_at,
                    change.expires_at,
                )
        elif type(change) is NodeChange:
            yield from _of_node(change.id, change.before, change.after)


class Overlay:
    """A `View` that can be written to. It is good only while the view below stays as it is."""

    def __init__(self, base: View, patches: Patches | None = None) -> None:
        self.base = base
        self.patches: Patches = {} if patches is None else patches
        self._merged: Patches = {}
        self._tick: Callable[[], None] | None = getattr(base, "tick", None)

    @property
    def sits_in_owner(self) -> bool:
        return self.base.sits_in_owner

    def node(self, id: str, /) -> Node | None:
        if (patch := self.patches.get(("node", id))) is None:
            return self.base.node(id)
        self.tick()
        node: Node | None = patch[id]
        return node

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        return self._merge("rows", resource, self.base.rows(resource))

    def row(self, resource: str, principal: str, /) -> Row | None:
        return self.rows(resource).get(principal)

    def version(self, id: str, /) -> int:
        return self.base.version(id)

    def children(self, parent: str, /) -> Collection[str]:
        return self._merge("children", parent, self.base.children(parent))

    def owned(self, owner: str, /) -> Collection[str]:
        return self._merge("owned", owner, self.base.owned(owner))

    def granted(self, principal: str, /) -> Collection[str]:
        return self._merge("granted", principal, self.base.granted(principal))

    def groups(self, member: str, /) -> Mapping[str, int]:
        return self._merge("groups", member, self.base.groups(member))

    def members(self, group: str, /) -> Mapping[str, int]:
        return self._merge("members", group, self.base.members(group))

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        return self._merge("member_deadlines", group, self.base.member_deadlines(group))

    def carriers(self, key: str, /) -> Collection[str]:
        """As `State.carriers`. Only the fold asks, and every view that is folded on has it."""
        return self._merge("carriers", key, cast(State, self.base).carriers(key))

    def users(self) -> Collection[str]:
        return self._merge("users", WHOLE, self.base.users())

    def resources(self) -> Iterable[str]:
        patch = self.patches.get(("resources", WHOLE)) or {}
        yield from (id for id in self.base.resources() if id not in patch)
        yield from (id for id, exists in patch.items() if exists)

    def tick(self) -> None:
        """As `State.tick`. The view below does the counting."""
        if self._tick is not None:
            self._tick()

    def redo(self, changes: Iterable[Change]) -> None:
        for lookup, key, item, _, after in item_changes(changes):
            self.put(lookup, key, item, after)

    def undo(self, changes: Sequence[Change]) -> None:
        for lookup, key, item, before, _ in item_changes(reversed(changes)):
            self.put(lookup, key, item, before)

    def put(self, lookup: Lookup, key: str, item: str, value: object) -> None:
        """Set one item of a lookup, or with None remove it."""
        self.tick()
        self.patches.setdefault((lookup, key), {})[item] = value
        if (merged := self._merged.get((lookup, key))) is None:
            return
        if value is None:
            merged.pop(item, None)
        else:
            merged[item] = value

    def _merge(self, lookup: Lookup, key: str, below: Any) -> Mapping[str, Any]:
        if (patch := self.patches.get((lookup, key))) is None:
            return cast(Mapping[str, Any], below)
        if (
            isinstance(below, Mapping)
            and type(below) is not dict
            and below is not NOTHING
            and lookup != "rows"
        ):
            return Patched(below, patch)  # It may be too large to copy.
        if (merged := self._merged.get((lookup, key))) is None:
            merged = dict(below) if isinstance(below, Mapping) else dict.fromkeys(below, True)
            merged.update(patch)
            for item, value in patch.items():
                if value is None:
                    del merged[item]
            self._merged[lookup, key] = merged
        return merged


class OverlayEdit(Edit):
    """The fold's moves, made on an overlay."""

    __slots__ = ("_overlay",)

    def __init__(self, overlay: Overlay) -> None:
        super().__init__(cast(State, overlay), 0)  # The moves read only what an overlay has too.
        self._overlay = overlay

    def make(self, change: Change) -> None:
        self._overlay.redo((change,))
        self.changes.append(change)

    def touch(self, id: str) -> None:
        self.changes.append(VersionChange(id, 0, self.position))


def _of_node(id: str, before: Node | None, after: Node | None) -> Iterator[ItemChange]:
    yield "node", id, id, before, after
    links: tuple[tuple[Lookup, str], ...] = ("children", "parent"), ("owned", "owner")
    for lookup, field in links:
        old, new = getattr(before, field, None), getattr(after, field, None)
        if old != new and old is not None:
            yield lookup, old, id, True, None
        if old != new and new is not None:
            yield lookup, new, id, None, True
    if (before is None) != (after is None) and is_user(id):
        yield "users", WHOLE, id, _exists(before), _exists(after)
    if is_resource(before) != is_resource(after):
        yield "resources", WHOLE, id, is_resource(before) or None, is_resource(after) or None


def _of_grants(change: RowChange) -> Iterator[ItemChange]:
    old, new = (set() if row is None else row.grants() for row in (change.before, change.after))
    for grant in old ^ new:
        key = carriers_key(grant, change.principal)
        yield "carriers", key, change.resource, grant in old or None, grant in new or None


def _exists(fact: object) -> bool | None:
    return None if fact is None else True
