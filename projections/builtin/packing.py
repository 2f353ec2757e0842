"""Storing a batch in fewer bytes, and the SQL that spells it out again.

Most resources never change after the entry that creates them, and many have the same ACL. So a new node
is *packed*: its row also stands for its first version, and points at the rows that it was created with,
which a batch stores once in `acl_shared`. Before the node or one of those rows ends, `projections.unpack`
gives it rows of its own. Whatever is packed therefore still holds, and has held since the node's `since`.

In `history`, a batch stores equal differences once. A resource that few of its entries touch is named in
their rows, and gets no run of terms.

How much is packed depends on where batches end, and no answer does. Questions and the comparison with the
log both read through the SQL here, so a build may mix packed facts with plain ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ledger.model.facts import Node, Row
from ledger.store.database import Connection
from projections.builtin.interval_index import OPEN
from projections.engine.projection import in_pieces

MAX_SHARED_ROWS = 100  # It bounds the work of unpacking one node.
MAX_NAMING_ENTRIES = 2  # For more, a run of terms is shorter.

SHARED_COLUMNS = ("build", "since", "principal", "allow", "deny", "copied_from")

# The packed facts, with the columns of `acl_rows` and `acl_versions`. `OFFSET 0` fixes the order of a join.
_HOLDING = f"node.since, NULL::bigint AS until, {OPEN}::bigint AS block, node.id AS resource"
_IS_PACKED = f"block = {OPEN} AND acl IS NOT NULL"
PACKED_ROWS = f"""(
    SELECT build, {_HOLDING}, shared.*, NULL::text[] AS earlier_rights, NULL::bigint[] AS earlier_since,
        NULL::text AS layers, NULL::text AS expires_at
    FROM projections.acl_nodes AS node, LATERAL (
        SELECT principal, allow, deny, copied_from FROM projections.acl_shared
        WHERE build = node.build AND since = node.acl AND since > 0 OFFSET 0
    ) AS shared
    WHERE {_IS_PACKED}
) AS packed"""
PACKED_VERSIONS = f"""(
    SELECT build, id, since, since AS version FROM projections.acl_nodes WHERE {_IS_PACKED}
) AS packed"""
ALL_VERSIONS = f"""(
    SELECT build, id, since, version FROM projections.acl_versions UNION ALL SELECT * FROM {PACKED_VERSIONS}
) AS versions"""
# The difference of a row of `history_entries`.
DIFFERENCE = """coalesce(difference, (
    SELECT difference FROM projections.history_entries AS original
    WHERE build = history_entries.build AND position = history_entries.same_as
))"""


def packed_rows_by_principal(last: str) -> str:
    """The keys and periods of `PACKED_ROWS`, for a search by principal up to the position `last`."""
    return f"""(
        SELECT build, {_HOLDING}, principal FROM projections.acl_shared AS shared, LATERAL (
            SELECT id, since FROM projections.acl_nodes
            WHERE build = shared.build AND acl = shared.since AND acl > 0 OFFSET 0
        ) AS node
        WHERE shared.since <= {last}
    ) AS packed"""


@dataclass
class PackedNodes:
    """The ACL that each packed node points at, the keys of the rows that this covers, and what is shared."""

    acls: dict[str, int] = field(default_factory=dict)
    rows: set[tuple[str, ...]] = field(default_factory=set)
    shared: list[tuple[Any, ...]] = field(default_factory=list)


def pack_nodes(
    build: int,
    nodes: Mapping[tuple[str, ...], tuple[int, Node]],
    rows: Mapping[tuple[str, ...], tuple[int, Row]],
    versions: Mapping[tuple[str, int], int],
) -> PackedNodes:
    """Pack the new nodes among the facts that a batch leaves open, which come in the order they began in."""
    # A position names an ACL, so one node at most is packed for each.
    created = {
        since: node.id
        for since, node in nodes.values()
        if node.created == since > 0 and versions.get((node.id, since)) == since
    }
    first_rows: dict[int, list[tuple[Any, ...]]] = {since: [] for since in created}
    for (resource, principal), (since, row) in rows.items():
        if created.get(since) == resource and not row.earlier and not row.layers:
            first_rows[since].append((principal, row.allow, row.deny, row.copied_from))
    packed = PackedNodes()
    acls: dict[tuple[tuple[Any, ...], ...], int] = {}
    for since, acl in first_rows.items():
        if len(acl) <= MAX_SHARED_ROWS:
            id = created[since]
            packed.acls[id] = acls.setdefault(tuple(acl), since)
            packed.rows.update([(id, row[0]) for row in acl])
    packed.shared = [(build, since, *row) for acl, since in acls.items() for row in acl]
    return packed


async def unpack(connection: Connection, build: int, ending: Sequence[tuple[Any, ...]]) -> None:
    """Unpack the nodes that stand for any of these periods of nodes and rows: (since, until, id, …)."""
    nodes = list(dict.fromkeys((period[2], period[0]) for period in ending))
    for piece in in_pieces(nodes, rows_each=MAX_SHARED_ROWS):
        await connection.execute("SELECT projections.unpack($1, $2, $3)", build, *zip(*piece, strict=True))


def pack_entries(
    entries: Sequence[tuple[Any, ...]], resources: Mapping[str, list[int]]
) -> tuple[list[tuple[Any, ...]], dict[str, list[int]]]:
    """Add `same_as` and `resource` to a batch's entries. Return those, and the resources that need terms."""
    named: dict[int, str] = {}
    left = {}
    for id, positions in resources.items():
        if len(positions) <= MAX_NAMING_ENTRIES and named.keys().isdisjoint(positions):
            for position in positions:
                named[position] = id
        else:
            left[id] = positions
    originals: dict[bytes, int] = {}
    records = []
    for entry in entries:
        position, difference = entry[1], entry[-1]
        if difference is None or (original := originals.setdefault(difference, position)) == position:
            records.append((*entry, None, named.get(position)))
        else:
            records.append((*entry[:-1], None, original, named.get(position)))
    return records, left


async def may_pack(connection: Connection) -> bool:
    """Tell whether every node that can be running reads packed facts."""
    return bool(await connection.fetchval("SELECT projections.may_pack()"))
