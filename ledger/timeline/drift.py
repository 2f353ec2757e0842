"""The difference between what happened and the log's present, and the facts that would end it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from msgspec.structs import asdict, replace

from ledger.model.changes import Change, MemberChange, NodeChange, RowChange
from ledger.model.corrections import Fact, MemberFact, NodeFact, NoNodeFact, RowFact
from ledger.model.facts import Lookup, Node, Row, View, is_resource
from ledger.model.names import is_named_principal
from ledger.model.overlay import Overlay, item_changes
from ledger.model.tree import container
from ledger.turns import paced, paced_sort, pause


class Drift(Overlay):
    """What happened, laid over a state that moves on. It holds only the items in which the two differ.

    Work on it pauses. So whoever does that in turns must keep the state from moving meanwhile.
    """

    def tick(self) -> None:
        pause()

    def node(self, id: str, /) -> Node | None:
        pause()
        return super().node(id)

    def _merge(self, lookup: Lookup, key: str, below: Any) -> Mapping[str, Any]:
        pause()
        return super()._merge(lookup, key, below)

    def hold_still(self, changes: Iterable[Change]) -> None:
        """Stay as before, although these changes have just been made to the state below."""
        held = {
            (lookup, key, item): self.patches.setdefault((lookup, key), {}).setdefault(item, before)
            for lookup, key, item, before, _ in paced(item_changes(changes))
        }
        for (lookup, key, item), value in held.items():
            self.put(lookup, key, item, value)

    def put(self, lookup: Lookup, key: str, item: str, value: object) -> None:
        super().put(lookup, key, item, value)
        if _is_same(value, self._below(lookup, key, item)):
            patch = self.patches[lookup, key]
            del patch[item]
            if not patch:
                del self.patches[lookup, key]
                self._merged.pop((lookup, key), None)

    def copy_from(self, view: View, id: str) -> None:
        """Take over what another view has under one id: its node, its rows and its members."""
        changes: list[Change] = []
        if (old := self.node(id)) != (new := view.node(id)):
            changes.append(NodeChange(id, old, new))
        if (old_rows := self.rows(id)) != (rows := view.rows(id)):
            changes += (
                RowChange(id, each, old_rows.get(each), rows.get(each)) for each in {*old_rows, *rows}
            )
        if (old_members := self.members(id)) != (members := view.members(id)):
            old_ends, ends = self.member_deadlines(id), view.member_deadlines(id)
            changes += (
                MemberChange(
                    id, each, old_members.get(each), members.get(each), old_ends.get(each), ends.get(each)
                )
                for each in {*old_members, *members}
            )
        self.redo(changes)

    def matters(self) -> bool:
        """Whether anything differs but the positions at which principals were first mentioned."""
        return any(
            lookup != "node"
            or not is_named_principal(id)
            or not _is_same_principal(patch[id], self.base.node(id))
            for (lookup, id), patch in self.patches.items()
        )

    def facts(self) -> Iterator[Fact]:
        """What makes the state below equal to this one.

        A correction can be cut between any two: nothing is named before it exists, and no cycle forms.
        """
        nodes = {id: node for id, _, node in self._items("node")}
        links: list[RowFact | MemberFact] = [
            *(_row_fact(resource, principal, row) for resource, principal, row in paced(self._items("rows"))),
            *(
                MemberFact(group, member, added, self.member_deadlines(group).get(member))
                for group, member, added in self._items("members")
            ),
        ]
        yield from filter(_is_removal, links)
        depths: dict[str, int] = {}
        for node in sorted(filter(None, nodes.values()), key=lambda node: self._depth(node.id, depths)):
            fields = asdict(node)
            del fields["changed"]
            yield NodeFact(**fields)
        yield from (link for link in links if not _is_removal(link))
        yield from (NoNodeFact(id) for id, node in nodes.items() if node is None)

    def _items(self, wanted: Lookup) -> list[tuple[str, str, Any]]:
        return paced_sort(
            (key, item, value)
            for (lookup, key), patch in paced(self.patches.items())
            if lookup == wanted
            for item, value in patch.items()
        )

    def _depth(self, start: str, known: dict[str, int]) -> int:
        path = []
        id: str | None = start
        while id is not None and id not in known:
            path.append(id)
            node = self.node(id)
            id = None if node is None else container(self, node)
        above = 0 if id is None else known[id]
        known.update((each, above + depth) for depth, each in enumerate(reversed(path), 1))
        return known[start]

    def _below(self, lookup: Lookup, key: str, item: str) -> object:
        if lookup == "node":
            return self.base.node(key)
        if lookup == "resources":
            return is_resource(self.base.node(item)) or None
        if lookup == "users":
            return self.base.node(item) is not None or None
        items = getattr(self.base, lookup)(key)
        has_values = lookup in ("rows", "members", "groups", "member_deadlines")
        return items.get(item) if has_values else item in items or None


def _is_same(one: object, other: object) -> bool:
    """Compare two facts, leaving aside which entry wrote each last: that may have been a correction."""
    if one == other:
        return True
    if isinstance(one, Node) and isinstance(other, Node):
        return replace(one, changed=other.changed) == other
    if isinstance(one, Row) and isinstance(other, Row):
        return _row_fact("", "", one) == _row_fact("", "", other)
    return False


def _is_same_principal(one: Node | None, other: Node | None) -> bool:
    if one is None or other is None or one.owner is not None:
        return False
    return (one.kind, one.name, one.owner) == (other.kind, other.name, other.owner)


def _row_fact(resource: str, principal: str, row: Row | None) -> RowFact:
    if row is None:
        return RowFact(resource, principal)
    allow = {right: row.since(right) for right in row.allow}
    deny = {right: row.since(right) for right in row.deny}
    return RowFact(resource, principal, allow, deny, row.copied_from, row.layers)


def _is_removal(link: RowFact | MemberFact) -> bool:
    return link.added is None if isinstance(link, MemberFact) else not link.allow and not link.deny
