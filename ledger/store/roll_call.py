"""The SQL of the roll call. `ledger.service.integrity.roll_call` says what it is for."""

import time
from collections.abc import Collection, Sequence
from datetime import datetime
from uuid import UUID

from msgspec import Struct

from ledger.store import clock
from ledger.store.database import Connection

_WORKER = ", worker "

# A row is about this server alone, so it need not wait for a standby, which may be the one that is gone.
_LOCALLY = "pg_catalog.set_config('synchronous_commit', 'local', true) IS NOT NULL"
_SERVER = "pg_catalog.pg_postmaster_start_time()"

_READ = f"""
    SELECT {_SERVER}, {clock.UNIX_TIME},
        node, server, answer, CASE WHEN answer <> ALL ($1::uuid[]) THEN heads END
    FROM (SELECT) AS always LEFT JOIN nodes.roll ON true
"""
_ANSWER = f"""
    INSERT INTO nodes.roll
    SELECT $1, CASE WHEN $3 THEN {_SERVER} END, pg_catalog.gen_random_uuid(), $2 WHERE {_LOCALLY}
    ON CONFLICT (node) DO UPDATE
    SET server = excluded.server, answer = excluded.answer, heads = excluded.heads
    RETURNING server
"""
_GIVE_UP = f"UPDATE nodes.roll SET server = NULL WHERE server <> {_SERVER} AND {_LOCALLY}"
_DISMISS = f"UPDATE nodes.roll SET server = NULL WHERE pg_catalog.starts_with(node, $1) AND {_LOCALLY}"
_FORGET = f"DELETE FROM nodes.roll WHERE server IS NULL AND answer = ANY ($1::uuid[]) AND {_LOCALLY}"
_CLEAR = "DELETE FROM nodes.roll"


class Answer(Struct, frozen=True):
    """One node's answer to the roll call.

    A server is known by the time at which it was started. With none, nobody waits for the node.
    """

    node: str
    server: datetime | None
    id: UUID
    heads: list[bytes | None] | None


def name_of(node: str, worker: int) -> str:
    """The name under which a worker answers. The first has that of its node."""
    return f"{node}{_WORKER}{worker}" if worker else node


def node_of(name: str) -> str:
    return name.partition(_WORKER)[0]


async def read(connection: Connection, heard: Collection[UUID]) -> tuple[datetime, list[Answer]]:
    """The server, and each node's last answer. Those that have been `heard` come without their heads."""
    asked_at = time.monotonic()
    rows = await connection.fetch(_READ, list(heard))
    clock.follow(rows[0][1], asked_at)
    return rows[0][0], [Answer(*row[2:]) for row in rows if row[2] is not None]


async def answer(
    connection: Connection, node: str, heads: Sequence[bytes], *, staying: bool
) -> datetime | None:
    """Store a node's signed heads. Returns the server, if the node is staying."""
    server: datetime | None = await connection.fetchval(_ANSWER, node, heads, staying)
    return server


async def give_up_waiting(connection: Connection) -> None:
    """Stop waiting for the nodes whose last answer was to another server."""
    await connection.execute(_GIVE_UP)


async def dismiss_workers(connection: Connection, node: str) -> None:
    """Stop waiting for the further workers of a node's last run."""
    await connection.execute(_DISMISS, node + _WORKER)


async def forget(connection: Connection, answers: Sequence[UUID]) -> None:
    """Delete these answers, if nobody waits for their nodes."""
    await connection.execute(_FORGET, answers)


async def clear(connection: Connection) -> None:
    await connection.execute(_CLEAR)
