"""Watching the heads of many logs, at next to no cost while none of them moves."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from hashlib import sha256
from typing import NamedTuple

import asyncpg

from ledger.store.database import Connection

SHORT_ENTRIES = 128
_SHORT_ENTRY_BYTES = 4096
_MAX_LEASE_WRITES = 4  # Between two looks.
_LEASE_QUERY_SECONDS = 1.0

_SNAPSHOT = "SELECT pg_catalog.pg_postmaster_start_time(), pg_catalog.pg_current_snapshot()::text"
_LEASE_WRITERS = "SELECT xmin, xmax FROM projections.leases"
_HEAD = "SELECT size, note FROM ONLY log.checkpoints WHERE ledger = name ORDER BY size DESC LIMIT 1"
_MOVED = f"""
    SELECT name, coalesce(size, 0), note
    FROM unnest($1::text[], $2::bytea[]) AS known (name, digest) LEFT JOIN LATERAL ({_HEAD}) AS head ON true
    WHERE pg_catalog.sha256(note) IS DISTINCT FROM digest
"""
_SHORT_LOGS = f"""
    SELECT pg_catalog.pg_postmaster_start_time(), name, head.note,
        (SELECT note FROM ONLY log.checkpoints WHERE ledger = name ORDER BY size LIMIT 1),
        ARRAY(
            SELECT entry FROM ONLY log.entries
            WHERE ledger = name AND position >= 0 AND position < head.size
                AND pg_catalog.octet_length(entry) <= {_SHORT_ENTRY_BYTES}
            ORDER BY position
        )
    FROM pg_catalog.unnest($1::text[]) AS name, LATERAL ({_HEAD}) AS head WHERE head.size <= {SHORT_ENTRIES}
"""


class ShortLog(NamedTuple):
    """A log with its first and last checkpoints. It is not verified yet, and lacks any long entry."""

    server: datetime
    ledger: str
    head: bytes
    first_checkpoint: bytes
    entries: list[bytes]


class _Snapshot(NamedTuple):
    """Every transaction before `stop` has ended, except those that are `running`."""

    server: datetime
    stop: int
    running: set[int]


class Commits:
    """Tells whether anything may have been committed, from the ids of the transactions that have ended.

    A projector renews its lease all day. That is no news, and the lease's row shows which transaction it was.
    """

    def __init__(self) -> None:
        self._seen: _Snapshot | None = None

    async def has_news(self, connection: Connection) -> bool:
        """Whether there is any since the last call. Whoever then fails to act on it calls `forget`."""
        ((server, text),) = await connection.fetch(_SNAPSHOT)
        _, stop, running = text.split(":")
        now = _Snapshot(server, int(stop), {int(each) for each in running.split(",") if each})
        before, self._seen = self._seen, None
        has_news = True
        if (
            before is not None
            and before.server == server
            and 0 <= now.stop - before.stop <= _MAX_LEASE_WRITES
        ):
            ended = {*before.running, *range(before.stop, now.stop)} - now.running
            has_news = bool(ended) and not {each % 2**32 for each in ended} <= await _lease_writers(
                connection
            )
        self._seen = now
        return has_news

    def forget(self) -> None:
        self._seen = None


def digest_of(head: bytes | None) -> bytes:
    return sha256(head or b"").digest()


async def read_moved(
    connection: Connection, digests: Mapping[str, bytes]
) -> dict[str, tuple[int, bytes | None]]:
    """The size and the head of each of these ledgers whose head has another digest, or that has none."""
    rows = await connection.fetch(_MOVED, list(digests), list(digests.values()))
    return {name: (size, note) for name, size, note in rows}


async def read_short_logs(connection: Connection, ledgers: Sequence[str]) -> list[ShortLog]:
    """Read those of these logs that are short, in one query."""
    return [ShortLog(*row) for row in await connection.fetch(_SHORT_LOGS, ledgers)]


async def _lease_writers(connection: Connection) -> set[int]:
    """The transactions that last wrote or locked each lease, in the 32 bits that a row has of their ids."""
    try:
        rows = await connection.fetch(_LEASE_WRITERS, timeout=_LEASE_QUERY_SECONDS)
    except (asyncpg.PostgresError, TimeoutError):  # Following a log must not depend on the projections.
        return set()
    return {each for row in rows for each in row}
