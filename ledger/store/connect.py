"""From a URL to an open connection: the choice among its hosts, and what a pooler in between forbids."""

import asyncio
import os
import ssl
from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from ledger.model.entries import FORMAT
from ledger.model.errors import Invalid, Unavailable
from ledger.store.hosts import Hosts, shared_hosts
from ledger.store.urls import NOT_A_URL, disown_closed_home, parse_url

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

OLDEST_POSTGRES = 15
DRIVER_ERRORS = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


class Connector:
    """Opens connections to the first host of a URL that can serve, starting with the last that did.

    asyncpg can try several hosts, but under one time limit, which a host that drops packets uses up.
    """

    def __init__(self, url: str, *, writable: bool, query_seconds: float) -> None:
        disown_closed_home()
        self._given = parse_url(url)
        self.hosts = (shared_hosts if writable else Hosts)(list(self._given.by_host))
        self._writable = writable
        self._query_seconds = query_seconds
        self._pooled: set[str] = set()

    async def connect(self) -> Connection:
        """Open a connection. Raises `Unavailable`, with each host's cause, if none can serve."""
        causes = []
        for url in self.hosts.urls:
            try:
                async with asyncio.timeout(self._given.connect_seconds):
                    connection = await self._connect_to(url)
            except asyncpg.ClientConfigurationError as error:
                raise Invalid(f"{describe(error)}", field="database") from None
            except (*DRIVER_ERRORS, Unavailable) as error:
                causes.append(describe(error))
                if isinstance(error, ssl.SSLCertVerificationError) and self._given.certificate_advice:
                    causes.append(self._given.certificate_advice)
            except (ValueError, LookupError, OverflowError):
                raise Invalid(NOT_A_URL, field="database") from None
            else:
                self.hosts.add(connection, url)
                return connection
        raise Unavailable(f"database: cannot connect: {'; '.join(dict.fromkeys(causes))}")

    async def _connect_to(self, url: str) -> Connection:
        pooled = url in self._pooled
        expected = self.hosts.primary
        connection: Connection = await asyncpg.connect(
            url,
            command_timeout=self._query_seconds,
            # Behind a pooler the next transaction may run on a server that lacks the statement.
            statement_cache_size=0 if pooled else 256,
            max_cached_statement_lifetime=0,
            server_settings={"application_name": f"acl-ledger/{FORMAT}"},  # See `ledger.store.formats`.
        )
        try:
            if (major := connection.get_server_version().major) < OLDEST_POSTGRES:
                raise Unavailable(f"the server is PostgreSQL {major}; expected {OLDEST_POSTGRES} or later")
            if self._writable and await _is_true(
                connection, "current_setting('transaction_read_only') = 'on'"
            ):
                raise Unavailable("the server is read-only")
            # A pooler answers the handshake itself, with a process id of its own invention.
            if pooled or await _is_true(connection, f"pg_backend_pid() = {connection.get_server_pid()}"):
                if not pooled:
                    await connection.execute("SET jit = off")  # Compiling costs more than any query here.
                if self._writable:
                    server = await connection.fetchval("SELECT pg_catalog.pg_postmaster_start_time()")
                    self.hosts.move_to(server, expected)
                return connection
        except BaseException:
            connection.terminate()
            raise
        connection.terminate()
        self._pooled.add(url)
        return await self._connect_to(url)


def describe(error: BaseException) -> str:
    """The cause of a failure, without the URL or the values of a query."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if is_out_of_step(error):
        return "the connection was lost"
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0).lower()
    return str(error).partition("\n")[0] or type(error).__name__


def is_out_of_step(error: BaseException) -> bool:
    """Whether this is how asyncpg fails between a server's last message and the socket's closing.

    That happens on an idle connection.
    """
    return type(error) is asyncpg.InternalClientError


async def _is_true(connection: Connection, condition: str) -> bool:
    """Test an SQL condition without preparing a statement, which is not yet known to be safe."""
    return await connection.execute(f"SELECT WHERE {condition}") == "SELECT 1"
