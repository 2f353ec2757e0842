"""Narrowing a search in the log itself. The positions are candidates: whoever asks reads and judges them."""

from collections.abc import Sequence

from ledger.store.database import Connection

# An entry whose id another sender had used first is indexed under a hash that begins with U+001F.
_WITH_ID = """
    WITH first AS (SELECT position FROM ONLY log.entries WHERE ledger = $1 AND event_id = $2)
    SELECT position FROM first
    UNION ALL
    SELECT position FROM ONLY log.entries
    WHERE EXISTS (SELECT FROM first) AND ledger = $1 AND event_id >= E'\\x1f' AND event_id < ' '
        AND pg_catalog.position(entry, $3::bytea) > 0
"""
_CONTAINING = """
    SELECT position FROM ONLY log.entries
    WHERE ledger = $1 AND position BETWEEN $2 AND $3 AND {conditions}
    ORDER BY position {order} LIMIT $4
"""


async def with_id(connection: Connection, ledger: str, id: str, encoded: bytes) -> list[int]:
    """Find the entries that may have this event id, by the log's index. `encoded` is the id in JSON."""
    return [row[0] for row in await connection.fetch(_WITH_ID, ledger, id, encoded)]


async def containing(
    connection: Connection, ledger: str, span: range, pieces: Sequence[tuple[bytes, bool]], most: int
) -> list[int]:
    """Find the first entries of `span`, in its order, whose bytes have or lack each piece as it says."""
    conditions = " AND ".join(
        f"pg_catalog.position(entry, ${number}::bytea) {'>' if is_wanted else '='} 0"
        for number, (_, is_wanted) in enumerate(pieces, 5)
    )
    sql = _CONTAINING.format(conditions=conditions, order="ASC" if span.step > 0 else "DESC")
    low, high = sorted((span[0], span[-1]))
    rows = await connection.fetch(sql, ledger, low, high, most, *(piece for piece, _ in pieces))
    return [row[0] for row in rows]
