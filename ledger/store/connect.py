"""From a URL to an open connection: the choice among its hosts, and what a pooler in between forbids."""

import asyncio
import os
import ssl
from typing import TYPE_CHECKING, TypeAlias
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import asyncpg

from ledger.model.entries import FORMAT
from ledger.model.errors import Invalid, Unavailable

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

CONNECT_SECONDS = 5.0  # For each host, unless the URL has `connect_timeout`.
OLDEST_POSTGRES = 15
DRIVER_ERRORS = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

# Only libpq knows these, and asyncpg would send them to the server as settings.
_TCP_OPTIONS = ("keepalives", "tcp_user_timeout")
_NOT_A_URL = (
    "database: expected a URL like postgresql://USER:PASSWORD@HOST:PORT/NAME, "
    "with special characters percent-encoded"
)


class Connector:
    """Opens connections to the first host of a URL that can serve, starting with the last that did.

    asyncpg can try several hosts, but under one time limit, which a host that drops packets uses up.
    """

    def __init__(self, url: str, *, writable: bool, query_seconds: float) -> None:
        try:
            self._urls, self._connect_seconds = _split_hosts(url)
        except ValueError:
            raise Invalid(_NOT_A_URL) from None  # The cause may quote a part of the password.
        self._writable = writable
        self._query_seconds = query_seconds
        self._pooled: set[str] = set()

    async def connect(self) -> Connection:
        """Open a connection. Raises `Unavailable`, with each host's cause, if none can serve."""
        causes = []
        for url in self._urls:
            try:
                async with asyncio.timeout(self._connect_seconds):
                    connection = await self._connect_to(url)
            except asyncpg.ClientConfigurationError as error:
                raise Invalid(f"{describe(error)}", field="database") from None
            except (*DRIVER_ERRORS, Unavailable) as error:
                causes.append(describe(error))
            except (ValueError, LookupError, OverflowError):
                raise Invalid(_NOT_A_URL) from None
            else:
                self._urls = sorted(self._urls, key=lambda other: other != url)
                return connection
        raise Unavailable(f"database: cannot connect: {'; '.join(dict.fromkeys(causes))}")

    async def _connect_to(self, url: str) -> Connection:
        pooled = url in self._pooled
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
            if pooled:
                return connection
            # A pooler answers the handshake itself, with a process id of its own invention.
            if await _is_true(connection, f"pg_backend_pid() = {connection.get_server_pid()}"):
                await connection.execute("SET jit = off")  # Compiling costs more than any query here.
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


def _split_hosts(url: str) -> tuple[list[str], float]:
    """One URL for each host, and the seconds that each has to answer."""
    scheme, _, rest = url.partition("://")
    if scheme not in ("postgresql", "postgres"):
        raise ValueError
    # `urlsplit` refuses a list of IPv6 hosts, so it gets only what follows them.
    authority = rest.partition("/")[0].partition("?")[0]
    tail = urlsplit(f"//host{rest.removeprefix(authority)}")
    login, at, hosts = authority.rpartition("@")
    options = {key: value for key, value in parse_qsl(tail.query) if not key.startswith(_TCP_OPTIONS)}
    seconds = float(options.pop("connect_timeout", 0)) or CONNECT_SECONDS

    def join(host: str, /, **address: str) -> str:
        query = urlencode(options | address, quote_via=quote)
        return f"{scheme}://{login.replace('@', '%40')}{at}{host}{tail.path}?{query}"

    if hosts or "," not in options.get("host", ""):
        return [join(host) for host in hosts.split(",")], seconds
    names, ports = options["host"].split(","), options.get("port", "5432").split(",")
    pairs = zip(names, ports * len(names) if len(ports) == 1 else ports, strict=True)
    return [join("", host=name, port=port) for name, port in pairs], seconds
