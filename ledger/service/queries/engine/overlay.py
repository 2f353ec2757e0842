"""A ledger as it would be after some changes, laid over a view that they never touch."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ledger.model.facts import Node, Row, View
from ledger.model.names import is_named_principal, is_user
from ledger.model.state import Change, MemberChange, NodeChange, RowChange, VersionChange
from projections.read.delta import Delta
from projections.read.lookups import WHOLE, Lookup


class Overlay:
    """Changes that can be laid over a view.

    It holds, for each lookup and key, the items that the changes set. None stands for an item that they end.
    """

    def __init__(self, changes: Iterable[Change] = ()) -> None:
        self.delta = Delta()
        self.nodes: dict[str, Node | None] = {}
        self.versions: dict[str, int] = {}
        self.items: defaultdict[tuple[Lookup, str], dict[str, Any]] = defaultdict(dict)
        self.add(changes)

    def add(self, changes: Iterable[Change]) -> None:
        for change in changes:
            match change:
                case NodeChange(id, before, after):
                    self._node(id, before, after)
                case RowChange(resource, principal, _, row):
                    self.items["rows", resource][principal] = self.items["granted", principal][resource] = row
                    self.delta.links.append((principal, resource))
                case MemberChange(group, member, _, since):
                    self.items["members", group][member] = self.items["groups", member][group] = since
                    self.delta.links.append((member, group))
                case VersionChange(id, _, version):
                    self.versions[id] = version

    def over(self, view: View) -> View:
        """The view as it would be after the changes."""
        return _OverlaidView(view, self)

    def _node(self, id: str, before: Node | None, after: Node | None) -> None:
        if id not in self.nodes and before is not None:
            self.delta.before[id] = before
        self.nodes[id] = after
        if after is None:
            self.delta.after.pop(id, None)
        else:
            self.delta.after[id] = after
        for node, value in ((before, None), (after, True)):
            if node is not None and node.parent is not None:
                self.items["children", node.parent][id] = value
            if node is not None and node.owner is not None:
                self.items["owned", node.owner][id] = value
        if (before is None) != (after is None) and (is_user(id) or not is_named_principal(id)):
            self.items["users" if is_user(id) else "resources", WHOLE][id] = after


class _OverlaidView:
    def __init__(self, view: View, overlay: Overlay) -> None:
        self.sits_in_owner = view.sits_in_owner
        self._view = view
        self._overlay = overlay
        self._merged: dict[tuple[Lookup, str], dict[str, Any]] = {}

    def node(self, id: str, /) -> Node | None:
        return self._overlay.nodes[id] if id in self._overlay.nodes else self._view.node(id)

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        return self._merge("rows", resource, self._view.rows(resource))

    def version(self, id: str, /) -> int:
        return self._overlay.versions.get(id, self._view.version(id))

    def children(self, parent: str, /) -> Collection[str]:
        return self._merge("children", parent, self._view.children(parent))

    def owned(self, owner: str, /) -> Collection[str]:
        return self._merge("owned", owner, self._view.owned(owner))

    def granted(self, principal: str, /) -> Collection[str]:
        return self._merge("granted", principal, self._view.granted(principal))

    def groups(self, member: str, /) -> Mapping[str, int]:
        return self._merge("groups", member, self._view.groups(member))

    def members(self, group: str, /) -> Mapping[str, int]:
        return self._merge("members", group, self._view.members(group))

    def users(self) -> Collection[str]:
        return self._merge("users", WHOLE, self._view.users())

    def resources(self) -> Iterable[str]:
        return self._merge("resources", WHOLE, self._view.resources())

    def _merge(self, lookup: Lookup, key: str, found: Any) -> Mapping[str, Any]:
        items: Mapping[str, Any] = found
        if (changed := self._overlay.items.get((lookup, key))) is None:
            return items
        if (lookup, key) not in self._merged:
            merged = (dict(found) if isinstance(found, Mapping) else dict.fromkeys(found, True)) | changed
            self._merged[lookup, key] = {item: value for item, value in merged.items() if value is not None}
        return self._merged[lookup, key]
