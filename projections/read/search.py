"""Finding entries in the history projection.

Each filter is a source of positions. In each round every source gives its next few; the one that got
farthest is the rarest, so its positions are the candidates, and the others are asked about just those.
A page therefore costs by the rarest filter, and not by the length of the log.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import get_args

import msgspec
from msgspec import Struct

from ledger.model.changes import NodeChange, RowChange
from ledger.model.entries import Outcome
from ledger.model.events import MAX_POSITION
from ledger.model.points import AFTER_ALL, BEFORE_ALL
from ledger.store.database import Connection
from ledger.wire.history import Difference
from projections.builtin.acl import AclProjection
from projections.builtin.differences import difference_of
from projections.builtin.history import HistoryProjection
from projections.builtin.packing import DIFFERENCE
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.read import lookups, times

MAX_ROUND_POSITIONS = 8192

# The queries for a source's next positions take: build, lowest, highest, how many, and their own values.
_NEXT_OF_TERMS = """
    SELECT position FROM unnest($5::text[]) AS key, LATERAL (
        SELECT position
        FROM (
            SELECT first, positions FROM projections.history_terms
            WHERE build = $1 AND term = key AND first <= $3 AND first >= coalesce((
                SELECT first FROM projections.history_terms
                WHERE build = $1 AND term = key AND first <= $2 ORDER BY first DESC LIMIT 1
            ), 0)
            ORDER BY first {order}
        ) AS run, unnest(positions) AS position
        WHERE position BETWEEN $2 AND $3 ORDER BY first {order}, position {order} LIMIT $4
    ) AS found
"""
_HAVING_TERMS = """
    SELECT position FROM unnest($2::bigint[]) AS position, unnest($3::text[]) AS key
    WHERE position = ANY ((
        SELECT positions FROM projections.history_terms
        WHERE build = $1 AND term = key AND first <= position ORDER BY first DESC LIMIT 1
    )::bigint[])
"""
# The same, together with the entries whose own row names a resource.
_NEXT_OF_RESOURCE = f"""{_NEXT_OF_TERMS}
    UNION ALL
    (SELECT position FROM projections.history_entries
     WHERE build = $1 AND hashtextextended(resource, 0) = hashtextextended($6::text COLLATE "C", 0)
        AND resource = $6 AND position + 0 BETWEEN $2 AND $3
     ORDER BY position + 0 {{order}} LIMIT $4)
"""
_HAVING_RESOURCE = f"""{_HAVING_TERMS}
    UNION ALL
    SELECT key FROM unnest($2::bigint[]) AS key
    WHERE $4 = (SELECT resource FROM projections.history_entries WHERE build = $1 AND position = key)
"""
_NEXT_IN_TIME = """
    (SELECT position FROM projections.history_entries
     WHERE build = $1 AND position BETWEEN greatest($2, $7::bigint) AND least($3, $8::bigint)
        AND effective_at BETWEEN $5 AND $6
     ORDER BY position {order} LIMIT $4)
    UNION ALL
    (SELECT position FROM (
        SELECT position FROM projections.history_entries
        WHERE build = $1 AND refused AND effective_at BETWEEN $5 AND least($6, $9::timestamptz) OFFSET 0
     ) AS early
     WHERE position BETWEEN $2 AND $3 AND position < $7 ORDER BY position {order} LIMIT $4)
    UNION ALL
    SELECT 0 FROM (
        SELECT effective_at FROM projections.history_entries WHERE build = $1 AND position = 0 OFFSET 0
    ) AS origin
    WHERE $2 = 0 AND effective_at BETWEEN $5 AND $6
"""
_ENTRIES_AT = f"""
    SELECT key, entry.* FROM unnest($2::bigint[]) AS key, LATERAL (
        SELECT {DIFFERENCE} AS difference, effective_at FROM projections.history_entries
        WHERE build = $1 AND position = key OFFSET 0
    ) AS entry
"""
_WITHIN_TIME = f"SELECT key FROM ({_ENTRIES_AT}) AS entries WHERE effective_at BETWEEN $3 AND $4"

_difference = msgspec.json.Decoder(Difference)


class Filters(Struct, frozen=True, kw_only=True):
    """An entry has to pass all that are given."""

    resource: str | None = None
    subtree: str | None = None
    principal: str | None = None
    actor: str | None = None
    type: str | None = None
    outcome: Outcome | None = None
    since: datetime | None = None
    until: datetime | None = None

    # The index does not know these: whoever reads the entries has to see to them.
    late: bool | None = None
    edits: bool | None = None
    event_id: str | None = None
    client: str | None = None
    context: str | None = None


@dataclass
class _Source:
    """The positions that pass one filter: it lists the next few, or tests those of another source."""

    connection: Connection
    build: int
    next_sql: str
    next_values: tuple[object, ...]
    filter_sql: str
    filter_values: tuple[object, ...]

    async def next(self, span: range, most: int) -> list[int]:
        low, high = sorted((span[0], span[-1]))
        sql = self.next_sql.format(order="ASC" if span.step > 0 else "DESC")
        rows = await self.connection.fetch(sql, self.build, low, high, most, *self.next_values)
        return sorted({row[0] for row in rows}, reverse=span.step < 0)[:most]

    async def filter(self, positions: list[int]) -> list[int]:
        rows = await self.connection.fetch(self.filter_sql, self.build, positions, *self.filter_values)
        passed = {row[0] for row in rows}
        return [position for position in positions if position in passed]


@dataclass
class _Listed:
    """A source whose positions are given."""

    positions: Sequence[int]

    async def next(self, span: range, most: int) -> list[int]:
        return [position for position in self.positions if position in span][:most]

    async def filter(self, positions: list[int]) -> list[int]:
        passing = set(self.positions)
        return [position for position in positions if position in passing]


async def find(
    tables: ServedTables,
    ledger: str,
    filters: Filters,
    span: range,
    most: int,
    among: Sequence[int] | None = None,
) -> tuple[dict[int, Difference], range]:
    """Up to `most` matches among the first positions of `span`, in its order, and the rest of `span`.

    The work of one call is bounded, so there may be fewer although the rest is not empty.
    `among` is a further filter: positions, in the order of `span`.
    """
    if not span:
        return {}, span
    snapshot = builds.read_snapshot(tables, ledger, HistoryProjection.name, max(span[0], span[-1]))
    async with snapshot as (connection, build):
        sources: list[_Source | _Listed] = [] if among is None else [_Listed(among)]
        sources += await _sources(connection, build.id, filters)
        found = [] if sources else list(span[:most])
        rest = span[len(found) :]
        width = most
        while sources and rest and len(found) < most and width <= MAX_ROUND_POSITIONS:
            matches, rest = await _round(sources, rest, width)
            found += matches
            width *= 2
        if len(found) > most:
            rest, found = span[span.index(found[most]) :], found[:most]
        stored = {row[0]: row[1] for row in await connection.fetch(_ENTRIES_AT, build.id, found)}
    return {position: _difference.decode(stored.get(position) or b"{}") for position in found}, rest


async def differences_at(
    tables: ServedTables, ledger: str, resource: str, positions: list[int]
) -> dict[int, Difference]:
    """What each of these entries did to one resource. For an entry's own subject, `find` has it already."""
    first, last = min(positions) - 1, max(positions)
    nodes: dict[int, list[NodeChange]] = {position: [] for position in positions}
    rows: dict[int, list[RowChange]] = {position: [] for position in positions}
    async with builds.read_snapshot(tables, ledger, AclProjection.name, last) as (connection, build):
        node_periods = await lookups.read_between(connection, build, "node", [resource], first, last)
        row_periods = await lookups.read_between(connection, build, "rows", [resource], first, last)
    for _, _, node, since, until in sorted(node_periods, key=lambda period: period.since):
        if since in nodes:
            nodes[since].append(NodeChange(resource, None, node))
        if until in nodes:
            nodes[until].append(NodeChange(resource, node, None))
    for _, principal, row, since, until in sorted(row_periods, key=lambda period: period.since):
        if since in rows:
            rows[since].append(RowChange(resource, principal, None, row))
        if until in rows:
            rows[until].append(RowChange(resource, principal, row, None))
    return {position: difference_of(nodes[position], rows[position]) for position in positions}


async def _round(sources: list[_Source | _Listed], span: range, width: int) -> tuple[list[int], range]:
    runs = []
    for source in sources:
        run = await source.next(span, width)
        runs.append((len(span) if len(run) < width else span.index(run[-1]) + 1, run, source))
        if len(run) < width:
            break
    covered, matches, rarest = max(runs, key=lambda each: each[0])
    for source in sources:
        if matches and source is not rarest:
            matches = await source.filter(matches)
    return matches, span[covered:]


async def _sources(connection: Connection, build: int, filters: Filters) -> list[_Source]:
    """Make a source for each filter.

    A source of terms has the entries that have any of them. builtin/history.py lists the terms.
    """

    def of_terms(*terms: str) -> _Source:
        return _Source(connection, build, _NEXT_OF_TERMS, (terms,), _HAVING_TERMS, (terms,))

    def of_resource(id: str, *terms: str) -> _Source:
        values = [f"resource {id}", *terms], id
        return _Source(connection, build, _NEXT_OF_RESOURCE, values, _HAVING_RESOURCE, values)

    sources = []
    if filters.resource is not None:
        sources.append(of_resource(filters.resource))
    if filters.principal is not None:
        sources.append(of_terms(f"principal {filters.principal}"))
    if filters.subtree is not None:
        sources.append(of_resource(filters.subtree, f"below {filters.subtree}"))
    if filters.actor is not None:
        sources.append(of_terms(f"actor {filters.actor}"))
    if filters.type is not None:
        outcomes = [each for each in get_args(Outcome) if filters.outcome in (None, each)]
        sources.append(of_terms(*(f"event {filters.type} {each}" for each in outcomes)))
    elif filters.outcome is not None:
        sources.append(of_terms(f"outcome {filters.outcome}"))
    if filters.since is not None or filters.until is not None:
        sources.append(
            await _in_time(connection, build, filters.since or BEFORE_ALL, filters.until or AFTER_ALL)
        )
    return sources


async def _in_time(connection: Connection, build: int, since: datetime, until: datetime) -> _Source:
    """Make the source of the entries whose `effective_at` lies in a period.

    The state-changing entries of a period are consecutive, and no entry after them is in the period.

    One before them can be: position 0, and a refused entry, whose time sets no floor for the next.
    Such a time is no later than the moment at which the first of them was recorded.
    """
    first_within = await times.first_change(connection, build, since, inclusive=True)
    first_after = await times.first_change(connection, build, until, inclusive=False)
    low, recorded_at = first_within or (MAX_POSITION, until)
    high, _ = first_after or (MAX_POSITION, until)
    values = since, until, low, high, recorded_at
    return _Source(connection, build, _NEXT_IN_TIME, values, _WITHIN_TIME, (since, until))
