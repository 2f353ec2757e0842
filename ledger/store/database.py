"""A pool of connections, from which every fault of the database comes out as `Unavailable`.

asyncpg's own pool starts a task for each release and wraps each call in a proxy. A fresh read is one
short query, so that would be a good part of its cost.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from copy import copy
from functools import partial
from typing import Self

import asyncpg

from ledger.model.errors import LedgerError, Unavailable
from ledger.store.connect import DRIVER_ERRORS, Connection, Connector, describe, is_out_of_step

__all__ = ["LONG_QUERY_SECONDS", "Connection", "Database"]

QUERY_SECONDS = 30.0
LONG_QUERY_SECONDS = 6 * 3600.0
WAIT_SECONDS = 10.0  # For a connection, while all are in use.
_CLEANUP_SECONDS = 2.0

# By SQLSTATE. The server has gone or has been demoted, and so the idle connections are no good either:
_SERVER_LOST = ("08", "57P", "25006")
# Out of disk or memory, cancelled, I/O error, corruption, a timeout, a deadlock or a conflict with
# recovery, a lock not granted, and a table or a privilege that has been taken away:
_CANNOT_SERVE = ("53", "57", "58", "XX", "25P03", "25P04", "40", "55P03", "3F000", "42P01", "42501")


class Database:
    """A pool of connections to one database."""

    def __init__(
        self, url: str, *, max_size: int = 10, query_seconds: float = QUERY_SECONDS, writable: bool = True
    ) -> None:
        self.url = url  # It may hold a password.
        self._connector = Connector(url, writable=writable, query_seconds=query_seconds)
        self.hosts = self._connector.hosts
        self._slots = asyncio.Semaphore(max_size)
        self._ledger_slots = defaultdict[str, asyncio.Semaphore](partial(asyncio.Semaphore, max_size))
        self._idle: list[Connection] = []
        self._closing: set[asyncio.Task[None]] = set()
        self._closed = asyncio.Event()

    @classmethod
    async def open(
        cls, url: str, *, max_size: int = 10, query_seconds: float = QUERY_SECONDS, writable: bool = True
    ) -> Self:
        """Connect once, so that a wrong URL shows at once. Without `writable`, a standby will do.

        `query_seconds` limits each query. A single one can ask for more with asyncpg's `timeout`.
        """
        db = cls(url, max_size=max_size, query_seconds=query_seconds, writable=writable)
        db._idle.append(await db._connector.connect())
        return db

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def share(self, size: int, *, for_each_ledger: int | None = None) -> Self:
        """Make a pool that can lend so many further connections, whatever this one has lent.

        The two use the same idle connections, so only what is in use at once is ever opened. Closing either
        closes both.
        """
        share = copy(self)
        share._slots = asyncio.Semaphore(size)
        share._ledger_slots = defaultdict(partial(asyncio.Semaphore, for_each_ledger or size))
        return share

    @asynccontextmanager
    async def connection_for(self, ledger: str) -> AsyncIterator[Connection]:
        """As `connection`, but a ledger's readers queue among themselves, and leave room for the others'."""
        slots = self._ledger_slots[ledger]
        await self._take_slot(slots)
        try:
            async with self.connection() as connection:
                yield connection
        finally:
            slots.release()

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        """Lend a connection. Nothing is reset afterwards, so change no setting but with SET LOCAL.

        A transaction that is still open at the end of the block is rolled back.
        """
        await self._take_slot(self._slots)
        try:
            connection = self._take_idle() or await self._connector.connect()
            try:
                yield connection
            except (LedgerError, GeneratorExit):
                await self._release(connection)
                raise
            except BaseException as error:
                lost = _is_server_lost(error, connection)
                if isinstance(error, TimeoutError):
                    self.hosts.try_last(connection)
                self._discard(connection)
                while lost and self._idle:
                    self._discard(self._idle.pop())
                if lost or _has_state(error, _CANNOT_SERVE):
                    raise Unavailable(f"database: {describe(error)}") from error
                raise
            await self._release(connection)
        finally:
            self._slots.release()

    async def close(self) -> None:
        """Close the pool. A connection that is still lent is closed when it comes back."""
        self._closed.set()
        while self._idle:
            self._discard(self._idle.pop())
        await asyncio.gather(*self._closing)

    async def _take_slot(self, slots: asyncio.Semaphore) -> None:
        if self._closed.is_set():
            raise Unavailable("database: the service is shutting down")
        if not slots.locked():  # The usual case, which needs no timer.
            await slots.acquire()
            return
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                await slots.acquire()
        except TimeoutError:
            raise Unavailable(f"database: every connection was busy for {WAIT_SECONDS:g} s") from None

    def _take_idle(self) -> Connection | None:
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
            connection.terminate()
        return None

    async def _release(self, connection: Connection) -> None:
        try:
            if not connection.is_closed() and connection.is_in_transaction():
                with suppress(Exception):
                    await connection.execute("ROLLBACK", timeout=_CLEANUP_SECONDS)
        finally:
            if self._closed.is_set() or connection.is_closed() or connection.is_in_transaction():
                connection.terminate()
            else:
                self._idle.append(connection)

    def _discard(self, connection: Connection) -> None:
        """Close it in the background. That also cancels its query, which would otherwise run on."""
        task = asyncio.create_task(_close(connection))
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)


async def _close(connection: Connection) -> None:
    try:
        with suppress(Exception):
            await connection.close(timeout=_CLEANUP_SECONDS)
    finally:
        connection.terminate()


def _is_server_lost(error: BaseException, connection: Connection) -> bool:
    """Whether an error means that the server is gone.

    A server that drops packets shows only as a timeout.

    Any other OSError may just as well come from the block's own files, so the connection decides.
    asyncpg raises AttributeError if a connection is terminated between two steps of one query.
    """
    if isinstance(error, TimeoutError) or is_out_of_step(error) or _has_state(error, _SERVER_LOST):
        return True
    return isinstance(error, (*DRIVER_ERRORS, AttributeError)) and connection.is_closed()


def _has_state(error: BaseException, prefixes: tuple[str, ...]) -> bool:
    return isinstance(error, asyncpg.PostgresError) and (error.sqlstate or "").startswith(prefixes)
