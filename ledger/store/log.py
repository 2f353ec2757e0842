"""The log's SQL. What is read here is not yet trusted: `ledger.store.verified` checks it."""

import asyncio
import time
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import Any
from weakref import WeakKeyDictionary

import asyncpg
from msgspec import Struct

from ledger.model.errors import Unavailable
from ledger.proofs.merkle import TreeHash
from ledger.proofs.tiles import TILE_WIDTH, Tile
from ledger.store import clock
from ledger.store.clock import DatabaseClock
from ledger.store.database import Connection, Database

CONFIRM_SECONDS = 3.0

# A node that freezes while it holds a lock must not stop the others for ever. Whatever the server's
# defaults are, a commit waits for the disk of every synchronous standby, and `_end` hears its warnings.
_BEGIN = """
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '30s';
    SET LOCAL client_min_messages = warning;
    SELECT pg_catalog.set_config('synchronous_commit', 'on', true)
    WHERE pg_catalog.current_setting('synchronous_commit') NOT IN ('on', 'remote_apply')
"""
# A transaction that has written nothing to the WAL does not wait for a synchronous standby.
_CONFIRM = """
    SELECT pg_catalog.pg_logical_emit_message(true, 'acl-ledger', '')
    WHERE pg_catalog.current_setting('synchronous_standby_names') <> '';
    COMMIT
"""
_SERVER_AND_IS_SYNCHRONOUS = """
    SELECT pg_catalog.pg_postmaster_start_time(),
        pg_catalog.current_setting('synchronous_standby_names') <> ''
"""
_LOCK = "SELECT *, pg_catalog.pg_postmaster_start_time(), pg_catalog.clock_timestamp() FROM log.lock($1, $2)"
_APPEND = "SELECT log.append($1, $2, $3, $4, $5, $6, $7, $8, $9)"
_HEADS = """
    SELECT name, size, note
    FROM pg_catalog.unnest($1::text[]) AS name, LATERAL (
        SELECT size, note FROM ONLY log.checkpoints WHERE ledger = name ORDER BY size DESC LIMIT 1
    ) AS head
"""
_SERVER_AND_HEADS = f"""
    SELECT pg_catalog.pg_postmaster_start_time(), {clock.UNIX_TIME},
        (SELECT note FROM ONLY log.checkpoints WHERE ledger = name ORDER BY size DESC LIMIT 1)
    FROM pg_catalog.unnest($1::text[]) AS name
"""
_CHECKPOINT_FROM = (
    "SELECT note FROM ONLY log.checkpoints WHERE ledger = $1 AND size >= $2 ORDER BY size LIMIT 1"
)
_ENTRIES = """
    SELECT entry FROM ONLY log.entries WHERE ledger = $1 AND position >= $2 AND position < $3
    ORDER BY position
"""
_ENTRIES_AT = (
    "SELECT position, entry FROM ONLY log.entries WHERE ledger = $1 AND position = ANY ($2::bigint[])"
)
_LEAF_HASHES = """
    SELECT position, leaf_hash FROM ONLY log.entries WHERE ledger = $1 AND position >= $2 AND position < $3
    ORDER BY position
"""
_TREE_HASHES = """
    SELECT index, hash FROM ONLY log.hashes WHERE ledger = $1 AND level = $4 AND index >= $2 AND index < $3
    ORDER BY index
"""
_TILES = """
    SELECT CASE tile.level
        WHEN 0 THEN (
            SELECT pg_catalog.string_agg(leaf_hash, '' ORDER BY position) FROM ONLY log.entries
            WHERE ledger = $1 AND position >= first AND position < first + width)
        ELSE (
            SELECT pg_catalog.string_agg(hash, '' ORDER BY index) FROM ONLY log.hashes
            WHERE ledger = $1 AND level = tile.level AND index >= first AND index < first + width)
    END
    FROM unnest($2::smallint[], $3::bigint[], $4::int[]) WITH ORDINALITY AS tile (level, first, width, number)
    ORDER BY number
"""

# The first warning on each connection since it last began to commit.
_warnings: WeakKeyDictionary[Connection, str | None] = WeakKeyDictionary()


class Locked(Struct, frozen=True):
    """The log as the holder of its lock finds it. `seen` has the positions of the ids asked about.

    A `server` is known by the time at which it was started.
    """

    checkpoint: bytes | None
    system_checkpoint: bytes | None
    entry_count: int
    seen: list[int]
    server: datetime
    clock: DatabaseClock


class Append(Struct, frozen=True):
    """One commit's worth of log."""

    first: int
    entries: Sequence[bytes]
    leaf_hashes: Sequence[bytes]
    event_ids: Sequence[str | None]
    tree_hashes: Sequence[TreeHash]
    checkpoint: bytes


async def begin_and_lock(connection: Connection, ledger: str, event_ids: Sequence[str] = ()) -> Locked:
    """Open a transaction that holds the ledger's lock. The caller ends it with `commit`."""
    await connection.execute(_BEGIN)
    asked_at = time.monotonic()
    ((checkpoint, system_checkpoint, count, seen, server, told),) = await connection.fetch(
        _LOCK, ledger, event_ids
    )
    return Locked(checkpoint, system_checkpoint, count, seen, server, DatabaseClock.just_told(told, asked_at))


async def append(connection: Connection, ledger: str, new: Append) -> None:
    """Add entries, their hashes and their checkpoint, in the transaction that holds the lock."""
    levels, indexes, hashes = zip(*new.tree_hashes, strict=True) if new.tree_hashes else ((), (), ())
    await connection.execute(
        _APPEND,
        ledger,
        new.first,
        new.entries,
        new.leaf_hashes,
        new.event_ids,
        levels,
        indexes,
        hashes,
        new.checkpoint,
    )


async def commit(connection: Connection) -> None:
    """Commit. Raises `Unavailable` if the synchronous standby did not confirm it."""
    await _end(connection, "COMMIT")


async def confirm(connection: Connection) -> None:
    """End a transaction that appended nothing, once all that it has seen is as durable as an append.

    A commit becomes visible without its synchronous standby if the wait is cancelled or the server restarts.
    """
    await _end(connection, _CONFIRM)


async def confirm_primary(db: Database) -> tuple[datetime, bool]:
    """Return the server, and whether it has a synchronous standby. If so, that has just confirmed a commit.

    A primary whose standby has been promoted still answers queries, but this raises `Unavailable` on it.
    """
    async with db.connection() as connection, asyncio.timeout(CONFIRM_SECONDS):
        await connection.execute(_BEGIN)
        ((server, is_synchronous),) = await connection.fetch(_SERVER_AND_IS_SYNCHRONOUS)
        await confirm(connection)
    if is_synchronous:
        db.hosts.depose_all_but(server)
    return server, is_synchronous


async def _end(connection: Connection, statements: str) -> None:
    """End the transaction, and raise `Unavailable` if the server warned of anything.

    If its wait for the standby is cancelled, COMMIT succeeds, and only a warning tells.
    """
    if connection not in _warnings:
        connection.add_log_listener(_note_warning)
    _warnings[connection] = None
    await connection.execute(statements)
    if (warning := _warnings[connection]) is not None:
        raise Unavailable(f"database: the commit was not confirmed: {warning}")


def _note_warning(connection: Any, message: asyncpg.PostgresLogMessage) -> None:
    if message.severity_en == "WARNING":
        _warnings[connection] = _warnings[connection] or str(message.message)


async def read_server_and_heads(
    connection: Connection, ledgers: list[str]
) -> tuple[datetime, list[bytes | None]]:
    """The server that answers, and each ledger's last checkpoint, in order."""
    asked_at = time.monotonic()
    rows = await connection.fetch(_SERVER_AND_HEADS, ledgers)
    clock.follow(rows[0][1], asked_at)
    return rows[0][0], [row[2] for row in rows]


async def read_clock(connection: Connection) -> DatabaseClock:
    asked_at = time.monotonic()
    return DatabaseClock.just_told(await connection.fetchval("SELECT pg_catalog.clock_timestamp()"), asked_at)


async def read_heads(connection: Connection, ledgers: Collection[str]) -> dict[str, tuple[int, bytes]]:
    """The size and the note of each ledger's last checkpoint. A ledger that has none is left out."""
    return {name: (size, note) for name, size, note in await connection.fetch(_HEADS, list(ledgers))}


async def read_checkpoint_from(connection: Connection, ledger: str, size: int) -> bytes | None:
    """The first checkpoint that covers at least `size` entries."""
    note: bytes | None = await connection.fetchval(_CHECKPOINT_FROM, ledger, size)
    return note


async def read_entries(connection: Connection, ledger: str, start: int, stop: int) -> list[bytes]:
    return [row[0] for row in await connection.fetch(_ENTRIES, ledger, start, stop)]


async def read_entries_at(
    connection: Connection, ledger: str, positions: Collection[int]
) -> dict[int, bytes]:
    return {row[0]: row[1] for row in await connection.fetch(_ENTRIES_AT, ledger, list(positions))}


async def read_hashes(
    connection: Connection, ledger: str, level: int, start: int, stop: int
) -> dict[int, bytes]:
    """The stored hashes of one tile level, by index and in order."""
    if level == 0:
        rows = await connection.fetch(_LEAF_HASHES, ledger, start, stop)
    else:
        rows = await connection.fetch(_TREE_HASHES, ledger, start, stop, level)
    return {row[0]: row[1] for row in rows}


async def read_tiles(connection: Connection, ledger: str, wanted: Iterable[Tile]) -> dict[Tile, bytes]:
    """Read tiles from the stored hashes. One that lacks hashes comes back short."""
    tiles = list(wanted)
    rows = await connection.fetch(
        _TILES,
        ledger,
        [t.level for t in tiles],
        [t.index * TILE_WIDTH for t in tiles],
        [t.width for t in tiles],
    )
    return {tile: row[0] or b"" for tile, row in zip(tiles, rows, strict=True)}
