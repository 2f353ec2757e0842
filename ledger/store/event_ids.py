"""Finding entries by their events' ids, without the lock that an append takes."""

from collections.abc import Collection

from ledger.store.database import Connection

_POSITIONS = """
    SELECT position FROM pg_catalog.unnest($2::text[]) AS wanted, LATERAL (
        SELECT position FROM ONLY log.entries WHERE ledger = $1 AND event_id = wanted LIMIT 1
    ) AS found
    WHERE position < $3
"""


async def positions_of(connection: Connection, ledger: str, ids: Collection[str], size: int) -> set[int]:
    """Where the first `size` entries have these ids."""
    return {row[0] for row in await connection.fetch(_POSITIONS, ledger, list(ids), size)}
