"""Listening for HTTP."""

import asyncio
import errno
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any

from aiohttp import web
from yarl import URL

from ledger.api.http.base_path import with_base_path
from ledger.api.http.connection import HEAD_SECONDS, Connection
from ledger.api.http.route_cache import with_route_cache
from ledger.model.errors import Conflict, Invalid
from ledger.model.names import quoted

DRAIN_SECONDS = 20.0
UNREAD_SECONDS = 60  # A client that takes nothing of its answer for this long is cut off.
_BACKLOG = 1024


@contextmanager
def bound(host: str, port: int, *, joining: bool = False) -> Iterator[list[socket.socket]]:
    """Bind a socket to each of the host's addresses, without listening yet. Port 0 takes a free one.

    A further worker is `joining` the sockets that the first has begun to `share`.
    """
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise Invalid(f"{quoted(host)} is not an address, or a name that has one", field="host") from None
    with ExitStack() as stack:
        sockets = []
        for family, kind, _, _, address in dict.fromkeys(addresses):
            try:
                each = stack.enter_context(socket.socket(family, kind))
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, joining)
                if hasattr(socket, "TCP_USER_TIMEOUT"):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * UNREAD_SECONDS)
                each.bind((address[0], port, *address[2:]))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise Conflict(f"{port} is in use on {host}; pass another --port", field="port") from None
                if error.errno == errno.EACCES:
                    raise Invalid(f"this user may not listen on {port}", field="port") from None
                continue  # `localhost` names ::1 even where there is no IPv6.
            sockets.append(each)
            port = each.getsockname()[1]
        if not sockets:
            raise Invalid(f"{quoted(host)} is not an address of this machine", field="host")
        yield sockets


def share(sockets: list[socket.socket]) -> None:
    """Have the kernel deal connections out among all who join. Another `serve` still cannot bind."""
    for each in sockets:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, True)


def tls_context(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, password="")  # With none, OpenSSL would prompt for one.
    except ssl.SSLError:
        raise Invalid(
            "expected a PEM certificate, and in --tls-key its key, unencrypted", field="tls-cert"
        ) from None
    except OSError as error:
        raise Invalid(f"it or --tls-key cannot be read: {error.strerror}", field="tls-cert") from None
    return context


def url_of(host: str, sockets: list[socket.socket], tls: ssl.SSLContext | None = None) -> str:
    return str(URL.build(scheme="https" if tls else "http", host=host, port=sockets[0].getsockname()[1]))


@asynccontextmanager
async def serving_http(
    app: web.Application, sockets: list[socket.socket], tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """Serve the application on these sockets for the length of the block.

    Leaving the block takes no more connections, and finishes the requests that have begun.
    """
    runner = web.AppRunner(app, shutdown_timeout=1)
    peers: dict[Connection, None] = {}
    listeners = []
    await runner.setup()
    server: Any = runner.server
    server.request_handler = with_base_path(app, with_route_cache(app, server.request_handler))
    try:
        for each in sockets:
            listener = await asyncio.get_running_loop().create_server(
                partial(Connection, server, peers),
                sock=each,
                backlog=_BACKLOG,
                ssl=tls,
                ssl_handshake_timeout=HEAD_SECONDS if tls else None,
                ssl_shutdown_timeout=1 if tls else None,
            )
            listeners.append(listener)
        yield
    finally:
        for listener in listeners:
            listener.close()
        await app.shutdown()
        with suppress(TimeoutError):
            await asyncio.wait_for(_drain(peers), DRAIN_SECONDS)
        for peer in list(peers):
            peer.abort()
        await runner.cleanup()


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve the application alone, and give its URL."""
    with bound(host, port) as sockets:
        async with serving_http(app, sockets):
            yield url_of(host, sockets)


async def _drain(peers: dict[Connection, None]) -> None:
    """Wait for the connections to finish their requests, and close each as it falls idle.

    aiohttp's own shutdown reads no further, so a request whose body is on its way would be lost.
    """
    while peers:
        await asyncio.sleep(0.01)
        for peer in [each for each in peers if each.is_waiting]:
            peer.force_close()
