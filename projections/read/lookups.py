"""The SQL behind a view of the past: each lookup of `View`, for many keys at once."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from ledger.model.facts import Lookup
from ledger.store.database import Connection
from ledger.turns import in_turns
from projections.builtin.acl import MEMBERS, NODES, ROWS, Table
from projections.builtin.interval_index import blocks_around
from projections.builtin.packing import ALL_VERSIONS, PACKED_ROWS, PACKED_VERSIONS, packed_rows_by_principal
from projections.engine.builds import ProjectionBuild
from projections.read.facts import drained, fetch_facts

Wanted = dict[Lookup, set[str]]

KEYS_AT_ONCE = 20_000  # Encoding them for a query holds the loop.


class Period(NamedTuple):
    """From `since` until `until`, the lookup of `key` had `value` under `item`."""

    key: str
    item: str
    value: Any
    since: int
    until: int | None


# In all queries $1 is the build and $2 the keys. Those about one position have it in $3, and its blocks in
# $4; those about a period have its ends there. `OFFSET 0` keeps a subquery as it is written.
def _held(table: Table[Any], columns: str, match: str, last: str) -> str:
    """Build the SQL for the rows, packed ones too, that held at any position from $3 to `last`."""
    where = f"build = $1 AND {match} AND since <= {last} AND (until IS NULL OR until > $3)"
    sources = [f"projections.{table.name}"]
    if table is ROWS:
        sources.append(packed_rows_by_principal(last) if match.startswith("principal") else PACKED_ROWS)
    elif match.startswith(("parent", "owner")):
        where += f" AND since >> 8 <= {last} >> 8"  # As their indexes have it.
    return (
        " UNION ALL ".join(f"SELECT {columns} FROM {source} WHERE {where}" for source in sources)
        + " OFFSET 0"
    )


def _held_at(table: Table[Any], columns: str, match: str) -> str:
    """Build the SQL for the rows that held at one position.

    One look into the index for each block. Before version 17, PostgreSQL makes a filter of `= ANY`.
    """
    held = _held(table, columns, f"{match} AND block = around", "$3")
    return f"SELECT held.* FROM unnest($4::bigint[]) AS around, LATERAL ({held}) AS held"


@dataclass(frozen=True)
class _Query:
    at: str
    between: str
    decode: Callable[..., Any] | None


def _query(table: Table[Any], match: str, item: str, *, whole_facts: bool = False) -> _Query:
    columns = ", ".join(
        (f"{item} AS item", "until", "since", *((*table.key, *table.fields) if whole_facts else ()))
    )
    if match.endswith("= key"):
        at = _held_at(table, columns, match)
    else:  # No index narrows a whole listing by block, so it is better read in one go.
        at = _held(table, columns, f"{match} AND block = ANY ($4::bigint[])", "$3")
    each_key = "SELECT key, fact.* FROM unnest($2::text[]) AS key, LATERAL ({}) AS fact".format
    return _Query(
        each_key(at), each_key(_held(table, columns, match, "$4")), table.decode if whole_facts else None
    )


_VERSION_AT = f"""
    SELECT key, key, NULL::bigint, fact.* FROM unnest($2::text[]) AS key, LATERAL (
        (SELECT since, version FROM projections.acl_versions
         WHERE build = $1 AND id = key AND since <= $3 AND $4::bigint[] IS NOT NULL
         ORDER BY since DESC LIMIT 1)
        UNION ALL
        SELECT since, version FROM {PACKED_VERSIONS} WHERE build = $1 AND id = key AND since <= $3
        ORDER BY since DESC LIMIT 1
    ) AS fact
"""
_VERSION_BETWEEN = f"""
    SELECT key, key, fact.* FROM unnest($2::text[]) AS key, LATERAL (
        SELECT * FROM (
            SELECT lead(since) OVER (ORDER BY since) AS until, since, version FROM {ALL_VERSIONS}
            WHERE build = $1 AND id = key
        ) AS periods WHERE since <= $4 AND (until IS NULL OR until > $3)
    ) AS fact
"""
_QUERIES: dict[Lookup, _Query] = {
    "node": _query(NODES, "id = key", "id", whole_facts=True),
    "rows": _query(ROWS, "resource = key", "principal", whole_facts=True),
    "version": _Query(_VERSION_AT, _VERSION_BETWEEN, lambda _, version: version),
    "children": _query(NODES, "parent = key", "id"),
    "owned": _query(NODES, "owner = key", "id"),
    "granted": _query(ROWS, "principal = key", "resource"),
    "groups": _query(MEMBERS, "member = key", "group_id", whole_facts=True),
    "members": _query(MEMBERS, "group_id = key", "member", whole_facts=True),
    "member_deadlines": replace(
        _query(MEMBERS, "expires_at IS NOT NULL AND group_id = key", "member", whole_facts=True),
        decode=lambda *values: datetime.fromisoformat(values[-1]),
    ),
    "users": _query(NODES, "id > 'user:' AND id < 'user;'", "id"),
    "resources": _query(NODES, "id > '' AND (id !~ '^(user|group|role):' OR kind = 'project')", "id"),
}


class _Prefetch(NamedTuple):
    """A guess at what a question will look up next.

    Who misses one of `misses` is likely to go on along `sql`, and to look up `loads` on the way.
    """

    misses: tuple[Lookup, ...]
    sql: str
    loads: tuple[Lookup, ...]


def _walk(*edges: tuple[Table[Any], str, str], only: str = "true") -> str:
    """The keys and what they lead to, breadth first. UNION ends a ring, and the limit ends the walk."""
    steps = " UNION ALL ".join(
        f"({_held_at(table, f'{to} AS next', f'{start} = key')} LIMIT $5)" for table, start, to in edges
    )
    return f"""
        WITH RECURSIVE reached (key) AS (
            SELECT unnest($2::text[]) COLLATE "C"
            UNION
            SELECT next FROM reached, LATERAL ({steps}) AS step WHERE next IS NOT NULL AND {only}
        )
        SELECT key FROM reached LIMIT $5
    """


_NAMES_A_GROUP = "next LIKE 'group:%'"
_THROUGH_GROUPS = (
    _Prefetch(("groups",), _walk((MEMBERS, "member", "group_id")), ("groups",)),
    _Prefetch(("members",), _walk((MEMBERS, "group_id", "member"), only=_NAMES_A_GROUP), ("members",)),
)
_IN_A_TREE = (
    *_THROUGH_GROUPS,
    _Prefetch(("node", "rows"), _walk((NODES, "id", "parent")), ("node", "rows")),
    _Prefetch(("children",), _walk((NODES, "parent", "id")), ("children",)),
)
# Where things sit in their owner, a row is an edge too.
_IN_A_GRAPH = (
    *_THROUGH_GROUPS,
    _Prefetch(
        ("node", "rows"), _walk((NODES, "id", "owner"), (ROWS, "resource", "principal")), ("node", "rows")
    ),
    _Prefetch(
        ("owned", "granted"),
        _walk((NODES, "owner", "id"), (ROWS, "principal", "resource")),
        ("owned", "granted"),
    ),
)


async def with_neighbours(
    connection: Connection,
    build: ProjectionBuild,
    position: int,
    sits_in_owner: bool,
    missed: Wanted,
    most: int,
) -> Wanted:
    """Up to `most` keys of each kind that will probably be asked for after those that were missed.

    This is a guess that saves rounds. No answer depends on it.
    """
    wanted: Wanted = {}
    blocks = blocks_around(position, build.size)
    for walk in _IN_A_GRAPH if sits_in_owner else _IN_A_TREE:
        if keys := list(
            {key for lookup in walk.misses for key in islice(missed.get(lookup, ()), KEYS_AT_ONCE)}
        ):
            reached = await connection.fetch(walk.sql, build.id, keys, position, blocks, len(keys) + most)
            for lookup in walk.loads:
                wanted.setdefault(lookup, set()).update(row[0] for row in reached)
    return wanted


async def read_at(
    connection: Connection, build: ProjectionBuild, lookup: Lookup, keys: Collection[str], position: int
) -> Mapping[str, Mapping[str, Any]]:
    """What each key had at one position. A key that had nothing is left out."""
    query = _QUERIES[lookup]
    rows = await fetch_facts(
        connection, query.at, build.id, list(keys), position, blocks_around(position, build.size)
    )

    def decode() -> dict[str, dict[str, Any]]:
        found = dict[str, dict[str, Any]]()
        for key, item, value, _, _ in _periods(query, rows):
            found.setdefault(key, {})[item] = value
        return found

    return await in_turns(decode)


async def read_between(
    connection: Connection,
    build: ProjectionBuild,
    lookup: Lookup,
    keys: Collection[str],
    first: int,
    last: int,
) -> Iterator[Period]:
    """All that the keys had at any position from `first` to `last`."""
    query = _QUERIES[lookup]
    return _periods(query, await fetch_facts(connection, query.between, build.id, list(keys), first, last))


def _periods(query: _Query, rows: list[Any]) -> Iterator[Period]:
    """Decode rows into periods.

    Where the lookup has no facts to give, the value is `since`.
    """
    decode = query.decode
    for row in drained(rows):
        yield Period(row[0], row[1], row[3] if decode is None else decode(*row[3:]), row[3], row[2])
