"""Sending a file that is made as it is sent, so that no short file passes for the whole."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator
from typing import IO

from aiohttp import HttpVersion11, web

from ledger.model.errors import LedgerError

logger = logging.getLogger(__name__)

_BLOCK_BYTES = 256 * 1024


async def send_download(
    request: web.Request, response: web.StreamResponse, chunks: AsyncIterator[bytes]
) -> web.StreamResponse:
    """Send the chunks as the body of `response`. A failure before the body begins is raised as usual.

    HTTP/1.1 marks the end of a body. In HTTP/1.0, which nginx speaks to its upstreams by default, a broken
    connection looks like the end. So there the whole body is made first, and its length is stated.
    """
    if request.version >= HttpVersion11:
        return await _stream(request, response, chunks)
    with tempfile.TemporaryFile() as spool:
        async for chunk in chunks:
            if request.transport is None:
                raise ConnectionResetError
            await asyncio.to_thread(spool.write, chunk)
        response.content_length = spool.tell()
        spool.seek(0)
        return await _stream(request, response, _blocks(spool))


async def _stream(
    request: web.Request, response: web.StreamResponse, chunks: AsyncIterator[bytes]
) -> web.StreamResponse:
    first = await anext(chunks, b"")
    await response.prepare(request)
    try:
        await response.write(first)
        async for chunk in chunks:
            await response.write(chunk)
    except Exception as error:
        if not isinstance(error, LedgerError | ConnectionError):
            logger.exception("%s %r failed", request.method, request.path)
        if request.transport is not None:
            request.transport.abort()
    return response


async def _blocks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while block := await asyncio.to_thread(file.read, _BLOCK_BYTES):
        yield block
