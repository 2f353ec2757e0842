"""Listening for HTTP."""

import errno
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager

from aiohttp import web
from yarl import URL

from ledger.model.errors import Conflict, Invalid
from ledger.model.names import quoted

MAX_REQUEST_LINE_BYTES = 32_768  # Room for three ids of the longest kind, percent-encoded, and a cursor.


@contextmanager
def bound(host: str, port: int) -> Iterator[list[socket.socket]]:
    """A socket for each of the host's addresses, not yet listening. Port 0 takes a free one."""
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise Invalid(f"host: {quoted(host)} is not an address, or a name that has one") from None
    with ExitStack() as stack:
        sockets = []
        for family, kind, _, _, address in dict.fromkeys(addresses):
            try:
                each = stack.enter_context(socket.socket(family, kind))
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
                each.bind((address[0], port, *address[2:]))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise Conflict(f"port: {port} is in use on {host}; pass another --port") from None
                if error.errno == errno.EACCES:
                    raise Invalid(f"port: this user may not listen on {port}") from None
                continue  # `localhost` names ::1 even where there is no IPv6.
            sockets.append(each)
            port = each.getsockname()[1]
        if not sockets:
            raise Invalid(f"host: {quoted(host)} is not an address of this machine")
        yield sockets


@asynccontextmanager
async def serving_http(app: web.Application, host: str, sockets: list[socket.socket]) -> AsyncIterator[str]:
    runner = web.AppRunner(app, access_log=None, max_line_size=MAX_REQUEST_LINE_BYTES)
    await runner.setup()
    try:
        for each in sockets:
            await web.SockSite(runner, each, backlog=1024).start()
        yield str(URL.build(scheme="http", host=host, port=runner.addresses[0][1]))
    finally:
        await runner.cleanup()


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve the application, and give its URL. Port 0 takes a free one. Leaving the block drains it."""
    with bound(host, port) as sockets:
        async with serving_http(app, host, sockets) as url:
            yield url
