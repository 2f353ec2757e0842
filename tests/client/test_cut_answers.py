"""Streamed answers that a proxy cuts short and ends as if they were whole."""

import pytest
from aiohttp import web

from ledger.api.http.server import listening
from ledger.client import AsyncClient, Unavailable


async def test_a_verification_that_ends_without_its_result_is_an_error():
    async def cut_short(request):
        return web.Response(body=b'{"progress": {"subject": "log", "done": 1, "total": 2}}\n{"result": {')

    app = web.Application()
    app.router.add_get("/v1/verify", cut_short)
    async with listening(app, "127.0.0.1", 0) as url, AsyncClient(url, "token") as client:
        with pytest.raises(Unavailable, match="ended before its result"):
            _ = [line async for line in client.verify("acme")]
