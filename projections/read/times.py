"""Times into positions, and events counted over time."""

from datetime import datetime
from typing import get_args

from ledger.model.entries import BOOKKEEPING, Outcome
from ledger.model.events import LOGGED_TYPES
from ledger.store.database import Connection
from ledger.wire.history import Bucket, TimeStep
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.engine.builds import ServedTables

# Position 0 is no event. Among the other entries that are not refused, `effective_at` never goes back.
_CHANGE = """
    SELECT position, recorded_at FROM projections.history_entries
    WHERE build = $1 AND refused = false AND effective_at {0} $2 AND position > 0
    ORDER BY effective_at {1}, position {1} LIMIT 1
"""
_LAST_BY = _CHANGE.format("<=", "DESC")
_FIRST_FROM = _CHANGE.format(">=", "ASC")
_FIRST_AFTER = _CHANGE.format(">", "ASC")
_LAST_UP_TO = """
    SELECT position FROM projections.history_entries
    WHERE build = $1 AND position <= $2 AND NOT refused ORDER BY position DESC LIMIT 1
"""
# The hours count the whole build, so the events after position $6 are taken off again.
_ACTIVITY = """
    SELECT date_trunc($2, hour, 'UTC') AS start,
        sum(applied)::bigint, sum(flagged)::bigint, sum(refused)::bigint
    FROM (
        SELECT hour, applied, flagged, refused FROM projections.history_hours WHERE build = $1
        UNION ALL
        SELECT date_trunc('hour', effective_at, 'UTC'),
            -(term LIKE '% applied')::int, -(term LIKE '% flagged')::int, -(term LIKE '% refused')::int
        FROM projections.history_terms AS run, unnest(positions) AS later, LATERAL (
            SELECT effective_at FROM projections.history_entries
            WHERE build = $1 AND position = later OFFSET 0
        ) AS entry
        WHERE run.build = $1 AND term = ANY ($7::text[]) AND later > $6
    ) AS counts
    WHERE hour >= date_trunc('hour', $3::timestamptz, 'UTC') AND hour <= $4
    GROUP BY start HAVING sum(applied + flagged + refused) > 0 ORDER BY start LIMIT $5
"""
_COUNTED_TERMS = [
    f"event {type} {outcome}"
    for type, cls in LOGGED_TYPES.items()
    for outcome in get_args(Outcome)
    if cls not in BOOKKEEPING
]


async def position_at(tables: ServedTables, ledger: str, time: datetime, last_change: int) -> int:
    """The last state-changing entry, up to `last_change`, whose `effective_at` is not later. 0 if none."""
    async with builds.read_snapshot(tables, ledger, HistoryProjection.name, last_change) as (
        connection,
        build,
    ):
        position: int | None = await connection.fetchval(_LAST_BY, build.id, time)
        if position is not None and position > last_change:
            position = await connection.fetchval(_LAST_UP_TO, build.id, last_change)
    return position or 0


async def first_change(
    connection: Connection, build: int, time: datetime, *, inclusive: bool
) -> tuple[int, datetime] | None:
    """The position and the `recorded_at` of the first state-changing entry after a time, or at it."""
    row = await connection.fetchrow(_FIRST_FROM if inclusive else _FIRST_AFTER, build, time)
    return None if row is None else (row[0], row[1])


async def activity(
    tables: ServedTables,
    ledger: str,
    position: int,
    step: TimeStep,
    since: datetime,
    until: datetime,
    most: int,
) -> list[Bucket]:
    """Count the events up to the one at `position`, in every hour that the two times touch."""
    async with builds.read_snapshot(tables, ledger, HistoryProjection.name, position) as (connection, build):
        terms = _COUNTED_TERMS if build.size > position + 1 else []
        rows = await connection.fetch(_ACTIVITY, build.id, step, since, until, most, position, terms)
    return [Bucket(*row) for row in rows]
