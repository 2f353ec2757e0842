"""The most that aiohttp and asyncpg could give: a server that only hashes, signs and appends.

It has no token, rules, state or projections. It commits in one round trip, because it signs before it
holds the lock and looks up no id, which is safe only for a sole writer that never sees a retry.
"""

import asyncio
import os
import secrets
import sys
from contextlib import asynccontextmanager

import asyncpg
import msgspec
import uvloop
from aiohttp import web

from bench.stage import free_port, listening
from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.proofs.note import Signer
from ledger.store import log

ENTRY_OVERHEAD = b" " * 170  # About what an entry adds to its event.


@asynccontextmanager
async def bare_server(stage):
    port = free_port()
    async with listening(["-m", "bench.bare", str(port)], port, "/", {"DATABASE": stage.urls.service}):
        yield f"http://127.0.0.1:{port}"


async def _commit_groups(connection, waiting):
    ledger = f"bare-{secrets.token_hex(4)}"
    tree = Frontier()
    signer = Signer.generate("bare")
    while True:
        group = [await waiting.get(), *(waiting.get_nowait() for _ in range(waiting.qsize()))]
        events = [event for events, _ in group for event in events]
        entries = [msgspec.json.encode(event) + ENTRY_OVERHEAD for event in events]
        first = tree.size
        leaves = [leaf_hash(entry) for entry in entries]
        ids = [e["id"] for e in events]
        hashes = tree.extend(leaves)
        note = sign_checkpoint(signer, tree.size, tree.root())
        await log.append(connection, ledger, log.Append(first, entries, leaves, ids, hashes, note))
        for _, done in group:
            done.set_result(None)


async def _serve(port):
    connection = await asyncpg.connect(os.environ["DATABASE"])
    waiting = asyncio.Queue()

    async def handle(request):
        if body := await request.read():
            events = msgspec.json.decode(body)
            done = asyncio.Future()
            waiting.put_nowait((events if isinstance(events, list) else [events], done))
            await done
        return web.Response()

    runner = web.ServerRunner(web.Server(handle, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    await _commit_groups(connection, waiting)


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1])))
