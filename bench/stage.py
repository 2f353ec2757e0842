"""Where everything is measured: one PostgreSQL, and the service as its own processes on loopback."""

import asyncio
import json
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import asyncpg
import psutil

from ledger.store.embedded.supervisor import embedded_postgres
from ledger.store.migrate import migrate
from ledger.store.roles import Urls

START_SECONDS = 900
BATCH_EVENTS = 1000


@dataclass
class Stage:
    """What all parts of a run share: the database, a scratch directory and the run's length."""

    directory: Path
    urls: Urls
    admin: asyncpg.Connection
    seconds: float  # The length of one timed run.
    rounds: int


@asynccontextmanager
async def staged(directory, seconds, rounds):
    """Run a migrated PostgreSQL, with durable commits, for the length of the block."""
    async with embedded_postgres(directory / "postgres") as urls:
        await migrate(urls.admin, urls.roles)
        admin = await asyncpg.connect(urls.admin)
        try:
            assert (
                await admin.fetchval("SHOW fsync") == await admin.fetchval("SHOW synchronous_commit") == "on"
            )
            yield Stage(directory, urls, admin, seconds, rounds)
        finally:
            await admin.close()


@dataclass
class ServiceProcess:
    """A running `serve`, and a client for it."""

    url: str
    token: str
    session: aiohttp.ClientSession
    process: psutil.Process
    start_seconds: float

    async def call(self, method, path, body=None, **query):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        async with self.session.request(
            method, f"{self.url}/v1/ledgers{path}", data=data, params=query
        ) as reply:
            content = await reply.read()
            assert reply.status < 300, (path, reply.status, content[:500])
            return content

    async def get(self, path, **query):
        return json.loads(await self.call("GET", path, **query))

    async def create(self, name, **settings):
        await self.call("POST", "", {"name": name, **settings})

    async def submit(self, ledger, body):
        answer = await self.call("POST", f"/{ledger}/events", body)
        assert b'"refused"' not in answer, answer[answer.index(b'"refused"') :][:300]

    async def fill(self, ledger, events):
        batch = []
        for event in events:
            batch.append(event)
            if len(batch) == BATCH_EVENTS:
                await self.submit(ledger, batch)
                batch = []
        await self.submit(ledger, batch)
        await self.settle(ledger)

    async def settle(self, ledger):
        """Wait for the projections, so that their work is not charged to whatever is measured next."""
        while True:
            statuses = (await self.get(f"/{ledger}/projections"))["projections"]
            if statuses and all(each["live"]["lag"] == 0 and not each.get("rebuild") for each in statuses):
                return
            await asyncio.sleep(0.05)


@asynccontextmanager
async def serving(stage):
    """Run the service on the stage's database for the length of the block."""
    data = stage.directory / "node"
    port = free_port()
    databases = {
        "ACL_LEDGER_DATABASE": stage.urls.service,
        "ACL_LEDGER_PROJECTOR_DATABASE": stage.urls.projector,
    }
    command = [
        "-m",
        "ledger",
        "serve",
        "--data-dir",
        str(data),
        "--port",
        str(port),
        "--log-level",
        "warning",
    ]
    began = time.perf_counter()
    async with listening(command, port, "/readyz", databases) as process:
        start_seconds = time.perf_counter() - began
        token = (data / "admin.token").read_text().strip()
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        async with aiohttp.ClientSession(headers=headers) as session:
            yield ServiceProcess(f"http://127.0.0.1:{port}", token, session, process, start_seconds)


@asynccontextmanager
async def listening(arguments, port, path="/", environment=None):
    """A Python process, from when it answers 200 until the end of the block."""
    process = psutil.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL)
    try:
        async with asyncio.timeout(START_SECONDS), aiohttp.ClientSession() as session:
            while not await _answers(session, f"http://127.0.0.1:{port}{path}"):
                assert process.poll() is None, f"{arguments} ended with status {process.returncode}"
                await asyncio.sleep(0.05)
        yield process
    finally:
        process.terminate()
        await asyncio.to_thread(process.wait)


async def _answers(session, url):
    with suppress(aiohttp.ClientError):
        async with session.get(url) as reply:
            return reply.status == 200
    return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


async def output_of(*command, environment=None):
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, (command[0], done.stdout, done.stderr)
    return done.stdout
