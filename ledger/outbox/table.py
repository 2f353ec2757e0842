"""Every query on the outbox's tables."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from datetime import datetime
from importlib.resources import files
from typing import Self
from uuid import UUID

import asyncpg
from msgspec import Raw, Struct

from ledger.model.errors import Forbidden, Invalid, NotFound, Unavailable
from ledger.store.connect import describe
from ledger.store.database import Connection, Database

_WAITING = """
    SELECT number, id, committed_at, event::text FROM acl_outbox.events
    WHERE ledger = $1 AND error IS NULL ORDER BY committed_at, number LIMIT $2
"""
_DURABLY = """
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') IN ('off', 'local')
"""
_NOTE_SENDING = """
    INSERT INTO acl_outbox.relays VALUES ($1, clock_timestamp())
    ON CONFLICT (ledger) DO UPDATE SET last_sent_at = excluded.last_sent_at
"""
_SET_ASIDE = """
    SELECT number, ledger, committed_at, error, event::text FROM acl_outbox.events
    WHERE error IS NOT NULL ORDER BY committed_at, number
"""
_RETRY = """
    UPDATE acl_outbox.events SET error = NULL, event = coalesce($2::text::jsonb, event)
    WHERE error IS NOT NULL AND ($1::bigint[] IS NULL OR number = ANY($1)) RETURNING number
"""
_DISCARD = "DELETE FROM acl_outbox.events WHERE error IS NOT NULL AND number = ANY($1) RETURNING number"


class WaitingEvent(Struct, frozen=True):
    """An event that has yet to be delivered, with the id and the time that it gets unless it has its own."""

    number: int
    id: UUID
    committed_at: datetime
    json: str


class SetAsideEvent(Struct, frozen=True):
    """An event that the ledger would not take, and why."""

    number: int
    ledger: str
    committed_at: datetime
    error: str
    event: Raw


class Backlog(Struct, frozen=True):
    """What the outbox holds for one ledger."""

    ledger: str
    waiting: int
    waiting_since: datetime | None
    set_aside: int
    last_sent_at: datetime | None


def outbox_sql() -> str:
    """Return the SQL that makes the outbox."""
    return (files("ledger.outbox") / "outbox.sql").read_text()


class Outbox:
    """The outbox in the database at a URL. It connects when it is first used, and again after an outage."""

    def __init__(self, url: str) -> None:
        with _naming_the_outbox():
            self._db = Database(url, max_size=1)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._db.close()

    async def install(self) -> None:
        """Make the outbox, unless it is there."""
        async with self._transaction() as connection:
            await connection.execute("SELECT pg_advisory_xact_lock(hashtextextended('acl-ledger/outbox', 0))")
            await connection.execute(outbox_sql())

    async def take(self, ledger: str, limit: int) -> list[WaitingEvent]:
        """Fetch the first events that wait. They stay in the outbox until they are removed.

        An application that commits asynchronously shows events that a crash could still undo. The durable
        write that follows the read takes their commits to disk with it.
        """
        async with self._transaction() as connection:
            rows = await connection.fetch(_WAITING, ledger, limit)
            if rows:
                await connection.execute(_DURABLY)
                await connection.execute(_NOTE_SENDING, ledger)
        return [WaitingEvent(*row) for row in rows]

    async def remove(self, events: Sequence[WaitingEvent]) -> None:
        """Delete events that the ledger has acknowledged."""
        async with self._transaction() as connection:
            numbers = [event.number for event in events]
            await connection.execute("DELETE FROM acl_outbox.events WHERE number = ANY($1)", numbers)

    async def set_aside(self, event: WaitingEvent, error: str) -> None:
        """Keep an event, but send it no more."""
        async with self._transaction() as connection:
            sql = "UPDATE acl_outbox.events SET error = $2 WHERE number = $1"
            await connection.execute(sql, event.number, error)

    async def backlogs(self) -> list[Backlog]:
        """Count the events of each ledger."""
        async with self._transaction() as connection:
            rows = await connection.fetch("SELECT * FROM acl_outbox.status ORDER BY ledger")
        return [Backlog(*row) for row in rows]

    async def set_aside_events(self) -> list[SetAsideEvent]:
        """List the events that are set aside, oldest first."""
        async with self._transaction() as connection:
            rows = await connection.fetch(_SET_ASIDE)
        return [SetAsideEvent(**{**row, "event": Raw(row["event"])}) for row in rows]

    async def retry(self, numbers: Sequence[int] | None, corrected: str | None = None) -> int:
        """Put these events back among those that wait, or all that are set aside, and count them.

        Each keeps its time. `corrected` is JSON that takes the event's place.
        """
        async with self._transaction() as connection:
            rows = await connection.fetch(_RETRY, numbers, corrected)
            _require_all(numbers or (), rows)
        return len(rows)

    async def discard(self, numbers: Sequence[int]) -> int:
        """Delete events that are set aside, and count them."""
        async with self._transaction() as connection:
            rows = await connection.fetch(_DISCARD, numbers)
            _require_all(numbers, rows)
        return len(rows)

    @asynccontextmanager
    async def _transaction(self) -> AsyncIterator[Connection]:
        """Lend a connection. A fault of the set-up is not `Unavailable`, since waiting would not mend it."""
        with _naming_the_outbox():
            async with self._db.connection() as connection:
                try:
                    async with connection.transaction(isolation="read_committed"):
                        yield connection
                except (asyncpg.UndefinedTableError, asyncpg.InvalidSchemaNameError):
                    cause = "this database has none; run `acl-ledger outbox install`"
                    raise NotFound(cause, field="outbox") from None
                except asyncpg.InsufficientPrivilegeError as error:
                    raise Forbidden(describe(error), field="outbox") from None


@contextmanager
def _naming_the_outbox() -> Iterator[None]:
    """Say `outbox` in an error where the pool says `database`, which would mean the ledger's."""
    try:
        yield
    except (Invalid, Unavailable) as error:
        raise type(error)(str(error).removeprefix("database: "), field="outbox") from None


def _require_all(numbers: Sequence[int], found: Sequence[asyncpg.Record]) -> None:
    if missing := set(numbers) - {row["number"] for row in found}:
        raise NotFound(f"no event {min(missing)} is set aside, so nothing was changed", field="number")
