"""The `acl` projection: every node, row and membership, with the positions between which it held."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, TypeVar

import msgspec

from ledger.model.changes import Change, MemberChange, NodeChange, RowChange, VersionChange
from ledger.model.entries import Entry
from ledger.model.facts import Node, Row, View
from ledger.model.layers import Layers, outlook
from ledger.store.database import Connection
from projections.builtin import packing
from projections.builtin.interval_index import OPEN, block_in_sql, block_of
from projections.engine.projection import Projection, copy, in_pieces

_Fact = TypeVar("_Fact")
_Key = tuple[str, ...]


@dataclass(frozen=True)
class Table(Generic[_Fact]):
    """A temporal table, and how a fact becomes the values of its `fields` and back."""

    name: str
    key: tuple[str, ...]
    fields: tuple[str, ...]
    encode: Callable[[_Fact], tuple[Any, ...]]
    decode: Callable[..., _Fact]  # Takes `since`, the key and the fields.
    knows_since: bool = True  # Whether a fact tells when its period began.

    @property
    def columns(self) -> tuple[str, ...]:
        return "build", "since", "until", "block", *self.key, *self.fields

    @cached_property
    def close(self) -> str:
        """The SQL that ends the periods of open rows.

        Only one column of the key is for the index: a second index must not be a choice.
        """
        arrays = ", ".join(f"${number}::text[]" for number in range(4, 4 + len(self.key)))
        indexed, *rest = self.key if self.knows_since else reversed(self.key)
        same = "".join(f" AND {column} IS NOT DISTINCT FROM ended.{column}" for column in rest)
        if self.knows_since:
            same += " AND since = ended.since"
        return f"""
            UPDATE projections.{self.name} AS fact
            SET until = ended.until, block = {block_in_sql("fact.since", "ended.until")}
            FROM unnest($2::bigint[], $3::bigint[], {arrays}) AS ended (since, until, {", ".join(self.key)})
            WHERE fact.ctid = (
                SELECT ctid FROM projections.{self.name}
                WHERE build = $1 AND {indexed} = ended.{indexed} AND block = {OPEN}{same}
            )
        """


_NODE_FIELDS = tuple(field for field in Node.__struct_fields__ if field not in ("id", "changed"))


def _decode_node(since: int, *values: Any) -> Node:
    fields = (*values[:-3], since, *values[-3:])
    return Node(*fields)


def time_as_text(time: datetime | None) -> str | None:
    """A deadline in UTC as its column has it. Such texts sort as the times do."""
    return None if time is None else time.isoformat(timespec="microseconds")


def _encode_row(row: Row) -> tuple[Any, ...]:
    rights, positions = zip(*row.earlier, strict=True) if row.earlier else (None, None)
    layers = expires_at = None
    if row.layers:
        layers = msgspec.json.encode(row.layers).decode()
        expires_at = next((time_as_text(time) for time, _, _ in outlook(row.layers)), None)
    return row.allow, row.deny, rights, positions, row.copied_from, layers, expires_at


def _decode_row(since: int, *values: Any) -> Row:
    _, _, allow, deny, rights, positions, copied_from, text, _ = values
    earlier = tuple(zip(rights, positions, strict=True)) if rights else ()
    layers = () if text is None else msgspec.json.decode(text, type=Layers)
    return Row(tuple(allow), tuple(deny), since, earlier, copied_from, layers)


NODES = Table("acl_nodes", ("id",), _NODE_FIELDS, attrgetter(*_NODE_FIELDS), _decode_node)
_ID, _UNTIL = map(NODES.columns.index, ("id", "until"))
ROWS = Table(
    "acl_rows",
    ("resource", "principal"),
    ("allow", "deny", "earlier_rights", "earlier_since", "copied_from", "layers", "expires_at"),
    _encode_row,
    _decode_row,
)
# A member's fact is the position that added it. Only a correction sets one that is not its own, and so
# needs the column; 0 stands for none. It is written together with its deadline, and read apart from that.
MEMBERS = Table[Any](
    "acl_members",
    ("group_id", "member"),
    ("added", "expires_at"),
    lambda fact: (fact[0] or None, time_as_text(fact[1])),
    lambda since, _group, _member, added, _expires_at: added or since,
    knows_since=False,
)


class _Periods(Generic[_Fact]):
    """What one batch does to one table. A row that begins and ends within it is inserted closed."""

    def __init__(self, table: Table[_Fact], build: int) -> None:
        self.table = table
        self.build = build
        self.open: dict[_Key, tuple[int, _Fact]] = {}
        self.closed: list[tuple[Any, ...]] = []
        self.ended: list[tuple[Any, ...]] = []  # Of earlier batches.

    def change(self, key: _Key, position: int, old_since: int | None, new: _Fact | None) -> None:
        if old_since is not None:
            since, old = self.open.pop(key, (old_since, None))
            if old is None:
                self.ended.append((since, position, *key))
            elif since < position:  # One entry may change a key twice, and what lay between never held.
                period = since, position, block_of(since, position)
                self.closed.append((self.build, *period, *key, *self.table.encode(old)))
        if new is not None:
            self.open[key] = position, new

    def records(self, leave_out: Container[_Key] = ()) -> list[tuple[Any, ...]]:
        """List the rows to insert, less the open ones that have a key in `leave_out`."""
        build, encode = self.build, self.table.encode
        return self.closed + [
            (build, since, None, OPEN, *key, *encode(fact))
            for key, (since, fact) in self.open.items()
            if key not in leave_out
        ]

    async def close(self, connection: Connection) -> None:
        """End the periods that earlier batches left open."""
        table, build = self.table, self.build
        for ended in in_pieces(self.ended):
            status = await connection.execute(table.close, build, *zip(*ended, strict=True))
            if (found := int(status.split()[-1])) != len(ended):
                raise LookupError(f"expected to end {len(ended)} rows of {table.name}, found {found}")


class AclProjection(Projection):
    """Writes the temporal tables of nodes, rows, memberships and versions."""

    name = "acl"
    version = 1
    tables = tuple(f"projections.acl_{table}" for table in ("nodes", "rows", "shared", "members", "versions"))

    def __init__(self, build: int) -> None:
        super().__init__(build)
        self.nodes = _Periods(NODES, build)
        self.rows = _Periods(ROWS, build)
        self.members = _Periods(MEMBERS, build)
        self.versions: dict[tuple[str, int], int] = {}

    def apply(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        position = entry.position
        for change in changes:
            if type(change) is VersionChange:
                self.versions[change.id, position] = change.after
            elif type(change) is RowChange:
                since = None if change.before is None else change.before.changed
                self.rows.change((change.resource, change.principal), position, since, change.after)
            elif type(change) is NodeChange:
                since = None if change.before is None else change.before.changed
                self.nodes.change((change.id,), position, since, change.after)
            elif type(change) is MemberChange:
                added = 0 if change.after == position else change.after
                fact = None if added is None else (added, change.expires_at)
                self.members.change((change.group, change.member), position, change.before, fact)

    async def write(self, connection: Connection) -> None:
        await packing.unpack(connection, self.build, self.nodes.ended + self.rows.ended)
        for periods in (self.nodes, self.rows, self.members):
            await periods.close(connection)
        packed = packing.pack_nodes(self.build, self.nodes.open, self.rows.open, self.versions)
        if packed.acls and not await packing.may_pack(connection):
            packed = packing.PackedNodes()
        acls = packed.acls
        nodes = [
            (*node, acls.get(node[_ID]) if node[_UNTIL] is None else None) for node in self.nodes.records()
        ]
        implied = {(id, self.nodes.open[id,][0]) for id in acls}
        versions = [
            (self.build, *key, version) for key, version in self.versions.items() if key not in implied
        ]
        await copy(connection, NODES.name, (*NODES.columns, "acl"), nodes)
        await copy(connection, ROWS.name, ROWS.columns, self.rows.records(leave_out=packed.rows))
        await copy(connection, "acl_shared", packing.SHARED_COLUMNS, packed.shared)
        await copy(connection, MEMBERS.name, MEMBERS.columns, self.members.records())
        await copy(connection, "acl_versions", ("build", "id", "since", "version"), versions)
