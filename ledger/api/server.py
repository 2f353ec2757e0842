"""Listening for HTTP."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from yarl import URL

MAX_REQUEST_LINE_BYTES = 32_768  # Room for three ids of the longest kind, percent-encoded, and a cursor.


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve the application, and give its URL. Port 0 takes a free one. Leaving the block drains it."""
    runner = web.AppRunner(app, access_log=None, max_line_size=MAX_REQUEST_LINE_BYTES)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
        yield str(URL.build(scheme="http", host=host, port=runner.addresses[0][1]))
    finally:
        await runner.cleanup()
