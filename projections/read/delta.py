"""Which facts differ between two positions."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

from ledger.model.facts import Node
from ledger.turns import in_turns
from projections.builtin.acl import MEMBERS, NODES, ROWS, AclProjection, Table, time_as_text
from projections.builtin.packing import PACKED_ROWS
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.read.facts import drained, fetch_facts, require_loadable

WINDOW_POSITIONS = 16_384  # One query covers this many.


@dataclass
class Delta:
    """The nodes that differ, as each end has them, and the rows and memberships that differ.

    A link leads from a row's principal to its resource, or from a member to its group.
    """

    before: dict[str, Node] = field(default_factory=dict)
    after: dict[str, Node] = field(default_factory=dict)
    links: list[tuple[str, str]] = field(default_factory=list)


def _query(table: Table[Any], *columns: str) -> str:
    """Build the SQL for the rows of one table that ended or began in a window.

    $2 and $3 bound the window, and $4 and $5 are the two positions. The first column says which held.
    """
    ended = "until > 0 AND until > $2 AND until <= $3 AND since <= $4"
    began = "since > 0 AND since > $2 AND since <= $3 AND (until IS NULL OR until > $5)"
    plain = f"projections.{table.name}"
    parts = [("false", plain, ended), ("true", plain, began)]
    if table is ROWS:
        parts.append(("true", PACKED_ROWS, began))
    return " UNION ALL ".join(
        f"SELECT {is_after}, {', '.join(columns)} FROM {source} WHERE build = $1 AND {within}"
        for is_after, source, within in parts
    )


def _queries(*more: str) -> tuple[str, str]:
    """Build the SQL for nodes and for links, with `more` columns after the first."""
    links = _query(ROWS, *more, "principal", "resource"), _query(MEMBERS, *more, "member", "group_id")
    return _query(NODES, *more, "since", *NODES.key, *NODES.fields), " UNION ALL ".join(links)


_NODES, _LINKS = _queries()
_DATED_NODES, _DATED_LINKS = _queries("since", "until")


_EXPIRED = " UNION ALL ".join(
    f"""SELECT {columns} FROM projections.{table.name}
    WHERE build = $1 AND expires_at <= $3 AND since <= $2 AND (until IS NULL OR until > $2)"""
    for table, columns in ((ROWS, "principal, resource"), (MEMBERS, "member, group_id"))
)


async def expired_links(
    tables: ServedTables, ledger: str, position: int, time: datetime
) -> list[tuple[str, str]]:
    """Read the links that held at a position, and that a deadline has changed by a time."""
    async with builds.read_snapshot(tables, ledger, AclProjection.name, position) as (connection, build):
        rows = await fetch_facts(connection, _EXPIRED, build.id, position, time_as_text(time))
    return await in_turns(lambda: [(tail, head) for tail, head in drained(rows)])


async def delta_between(tables: ServedTables, ledger: str, first: int, last: int) -> Delta:
    """Read the facts that differ between two positions, of which `first` is the earlier.

    What began and ended between them is not read.
    """
    delta = Delta()

    def add(nodes: list[Any], links: list[Any]) -> None:
        for is_after, *fields in drained(nodes):
            node = NODES.decode(*fields)
            (delta.after if is_after else delta.before)[node.id] = node
        delta.links += ((tail, head) for _, tail, head in drained(links))

    for start in range(first, last, WINDOW_POSITIONS):
        async with builds.read_snapshot(tables, ledger, AclProjection.name, last) as (connection, build):
            values = build.id, start, min(start + WINDOW_POSITIONS, last), first, last
            nodes = await fetch_facts(connection, _NODES, *values)
            links = await fetch_facts(connection, _LINKS, *values)
        require_loadable(sum(map(len, (delta.before, delta.after, delta.links, nodes, links))))
        await in_turns(partial(add, nodes, links))
    return delta


async def deltas_of_entries(tables: ServedTables, ledger: str, first: int, last: int) -> dict[int, Delta]:
    """Read what each entry after `first` and up to `last` changed, by position."""
    if first == last:
        return {}
    async with builds.read_snapshot(tables, ledger, AclProjection.name, last) as (connection, build):
        values = build.id, first, last, last, first  # The last two let every row of the window pass.
        nodes = await fetch_facts(connection, _DATED_NODES, *values)
        links = await fetch_facts(connection, _DATED_LINKS, *values)

    def by_position() -> dict[int, Delta]:
        deltas = defaultdict[int, Delta](Delta)
        for is_after, since, until, *fields in drained(nodes):
            node = NODES.decode(*fields)
            (deltas[since].after if is_after else deltas[until].before)[node.id] = node
        for is_after, since, until, tail, head in drained(links):
            deltas[since if is_after else until].links.append((tail, head))
        return dict(deltas)

    return await in_turns(by_position)
