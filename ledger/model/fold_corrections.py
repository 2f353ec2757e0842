"""The fold of a correction's facts. Like the rest of the fold, it is part of the stored format."""

from msgspec.structs import asdict

from ledger.model.changes import NodeChange, RowChange, VersionChange
from ledger.model.corrections import Fact, MemberFact, NodeFact, RowFact
from ledger.model.edit import Edit
from ledger.model.facts import Node, Row
from ledger.model.tree import container, lineage


def set_fact(edit: Edit, fact: Fact) -> None:
    """Make one fact so, and move the version of what it is about."""
    if isinstance(fact, NodeFact):
        _set_node(edit, fact)
    elif isinstance(fact, RowFact):
        _set_row(edit, fact)
    elif isinstance(fact, MemberFact):
        _set_member(edit, fact)
    else:
        _remove_node(edit, fact.id)


def _set_node(edit: Edit, fact: NodeFact) -> None:
    state = edit.state
    node = Node(**asdict(fact), changed=edit.position)
    outer = container(state, node)
    if outer is not None and any(
        node.id in (each.id, container(state, each)) for each in lineage(state, outer)
    ):
        raise ValueError(f"{node.id!r} would sit inside itself")
    edit.make(NodeChange(node.id, state.node(node.id), node))
    edit.touch(node.id)


def _remove_node(edit: Edit, id: str) -> None:
    if version := edit.state.version(id):
        edit.make(VersionChange(id, version, 0))
    edit.make(NodeChange(id, edit.node(id), None))


def _set_row(edit: Edit, fact: RowFact) -> None:
    resource = edit.node(fact.resource).id
    if fact.allow or fact.deny:
        positions = (*fact.allow.items(), *fact.deny.items())
        row = Row(
            tuple(sorted(fact.allow)),
            tuple(sorted(fact.deny)),
            edit.position,
            positions,
            fact.copied_from,
            fact.layers,
        )
        edit.make(RowChange(resource, fact.principal, edit.state.row(resource, fact.principal), row))
    else:
        edit.drop_row(resource, fact.principal)
    edit.touch(resource)


def _set_member(edit: Edit, fact: MemberFact) -> None:
    group = edit.node(fact.group).id
    edit.put_member(group, fact.member, fact.added, fact.expires_at)
    edit.touch(group)
