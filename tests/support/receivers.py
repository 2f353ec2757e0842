"""A receiver of webhooks on loopback, and a watcher in the test's own process."""

import asyncio
import base64
import json
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import RawTestServer
from standardwebhooks import Webhook

from ledger.client import AsyncClient
from ledger.watching.config import read_config
from ledger.watching.state import sole_state
from ledger.watching.watcher import Watcher
from tests.support.processes import eventually

SECRET = "whsec_" + base64.b64encode(b"a key for the tests, of 32 bytes").decode()


class Inbox:
    """Keeps every request. `answer` makes the response, and only a 2xx counts as taken."""

    def __init__(self):
        self.attempts = []
        self.taken = []
        self.answer = None

    async def handle(self, request):
        attempt = await request.read(), dict(request.headers)
        self.attempts.append(attempt)
        response = await self.answer() if self.answer else web.Response(status=204)
        if response.status < 300:
            self.taken.append(attempt)
        return response

    def messages(self, type=""):
        """What was taken, as the `standardwebhooks` package verifies it."""
        verified = [Webhook(SECRET).verify(*attempt) for attempt in self.taken]
        return [each for each in verified if each["type"].startswith(type)]

    async def first(self, type):
        return (await eventually(lambda: self.messages(type)))[0]

    def table(self, name, **keys):
        keys = {"url": self.url, "secret": SECRET, **keys}
        return f"[receivers.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


@asynccontextmanager
async def receiving():
    inbox = Inbox()
    async with RawTestServer(inbox.handle, host="127.0.0.1") as server:
        inbox.url = str(server.make_url("/hooks/hush-hush"))
        yield inbox


@asynccontextmanager
async def watcher_of(ledger, folder, text, after=0):
    (folder / "watch.toml").write_text(f"poll_seconds = 0.02\n{text}")
    with sole_state(folder / "state", ledger.name) as state:
        async with AsyncClient(ledger.url, ledger.token, retry_seconds=0) as client:
            yield Watcher(client, ledger.name, *read_config(folder / "watch.toml"), state, after)


@asynccontextmanager
async def watching(ledger, folder, text, after=0):
    """Run a watcher for the length of the block. If it fails, so does the block."""
    async with watcher_of(ledger, folder, text, after) as watcher, asyncio.TaskGroup() as group:
        task = group.create_task(watcher.run())
        yield
        task.cancel()
