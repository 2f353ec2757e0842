"""What an entry did to one resource, from the fold's changes."""

from ledger.model.changes import NodeChange, RowChange
from ledger.model.facts import Node, Row
from ledger.wire.history import Difference, Facts
from ledger.wire.shown_rows import shown_row

MAX_SHOWN_ROWS = 100

_SHOWN_FIELDS = ("name", "parent", "owner", "inherit", "status")


def difference_of(nodes: list[NodeChange], rows: list[RowChange]) -> Difference:
    """The sum of one entry's changes to one resource."""
    if not nodes and len(rows) == 1:  # A grant or a revoke: most entries.
        (change,) = rows
        return Difference(
            before=_one_row(change.principal, change.before), after=_one_row(change.principal, change.after)
        )
    before: Facts | None
    after: Facts | None
    if not nodes:
        before, after = Facts(), Facts()
    else:
        old, new = nodes[0].before, nodes[-1].after
        before, after = _facts(old, new), _facts(new, old)
    old_rows: dict[str, Row | None] = {}
    new_rows: dict[str, Row | None] = {}
    for change in rows:
        old_rows.setdefault(change.principal, change.before)
        new_rows[change.principal] = change.after
    if rows and before is not None:
        _set_acl(before, old_rows)
    if rows and after is not None:
        _set_acl(after, new_rows)
    return Difference() if before == after else Difference(before=before, after=after)


def _one_row(principal: str, row: Row | None) -> Facts:
    return Facts(acl=[] if row is None else [shown_row(principal, row)])


def _facts(node: Node | None, other: Node | None) -> Facts | None:
    """The fields in which the node differs from the other. If there is no other, all that it has."""
    if node is None:
        return None
    facts = Facts(node.kind) if other is None else Facts()
    for field in _SHOWN_FIELDS:
        if (value := getattr(node, field)) != getattr(other, field, None):
            setattr(facts, field, value)
    return facts


def _set_acl(facts: Facts, rows: dict[str, Row | None]) -> None:
    facts.acl = shown = []
    for principal in sorted(rows):
        if (row := rows[principal]) is not None:
            shown.append(shown_row(principal, row))
    if len(shown) > MAX_SHOWN_ROWS:
        facts.more_rows = len(shown) - MAX_SHOWN_ROWS
        del shown[MAX_SHOWN_ROWS:]
