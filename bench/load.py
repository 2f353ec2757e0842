"""Load from wrk, and the limit that it is compared with: an aiohttp handler that does nothing."""

import secrets
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import uvloop
from aiohttp import web

from bench.stage import free_port, listening, output_of


async def wrk(stage, url, token, requests, connections, pause_ms=0):
    """Requests a second and the 99th percentile in seconds. Any answer but a success is a failure."""
    file = stage.directory / "requests.txt"
    file.write_text("".join(f"{request}\n" for request in requests))
    load = ["-t1", f"-c{connections}", f"-d{stage.seconds:.0f}s", "--timeout", "30s"]
    headers = ["-H", f"Authorization: Bearer {token}", "-H", "Content-Type: application/json"]
    script = Path(__file__).with_name("load.lua")
    script_arguments = [file, secrets.token_hex(4), str(pause_ms)]
    output = await output_of("wrk", *load, *headers, "-s", script, url, "--", *script_arguments)
    count, microseconds, slow, errors = map(int, output.splitlines()[-1].split())
    assert errors == 0, output
    return count / microseconds * 1e6, slow / 1e6


@asynccontextmanager
async def empty_server():
    port = free_port()
    async with listening(["-m", "bench.load", str(port)], port):
        yield f"http://127.0.0.1:{port}"


async def _empty(request):
    return web.Response()


if __name__ == "__main__":
    app = web.Application()
    app.router.add_route("*", "/{path:.*}", _empty)
    web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=uvloop.new_event_loop())
