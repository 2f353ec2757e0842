"""The real command, in processes of its own."""

import asyncio
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from tests.support.api import Api

COMMAND = (sys.executable, "-m", "ledger")
PATIENCE_SECONDS = 120


@dataclass
class Result:
    status: int
    out: str
    err: str


def environment(extra=None):
    """Ours, without whatever would point the command at a developer's own service."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ACL_LEDGER_")}
    inherited.pop(
        "PYTHONDONTWRITEBYTECODE", None
    )  # Or each of hundreds of commands compiles the source anew.
    return inherited | {name: str(value) for name, value in (extra or {}).items()}


async def run_command(*arguments, env=None, given=""):
    """Run `acl-ledger ARGUMENTS` to its end, while the event loop goes on. `given` is its input."""
    done = await asyncio.to_thread(
        subprocess.run,
        [*COMMAND, *map(str, arguments)],
        input=given,
        env=environment(env),
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE_SECONDS,
    )
    return Result(done.returncode, done.stdout, done.stderr)


async def eventually(condition, seconds=PATIENCE_SECONDS):
    """The first true value of `condition`, which may be a coroutine function."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if asyncio.iscoroutine(value):
                value = await value
            if value:
                return value
            await asyncio.sleep(0.02)


class Process:
    """A command that runs until it is stopped. `output` has both of its streams, from every start."""

    def __init__(self, *arguments, env=None, command=COMMAND):
        self.arguments = [*command, *map(str, arguments)]
        self.env = env
        self.popen = None
        self._file = tempfile.TemporaryFile("a+b")  # noqa: SIM115

    async def __aenter__(self):
        return self.start()

    async def __aexit__(self, *_):
        with self._file:
            await self.stop()

    @property
    def output(self):
        return os.pread(self._file.fileno(), self._written(), 0).decode()

    @property
    def running(self):
        return self.popen is not None and self.popen.poll() is None

    def start(self):
        self._mark = len(self.output)
        self.popen = subprocess.Popen(
            self.arguments,
            env=environment(self.env),
            stdin=subprocess.DEVNULL,
            stdout=self._file,
            stderr=self._file,
        )
        return self

    async def line_with(self, text):
        """Wait for a line that the process has written since its last start."""

        def matching_line():
            running = self.running
            lines = self.output[self._mark :].split("\n")[:-1]
            line = next((line for line in lines if text in line), None)
            assert line or running, self.output
            return line

        return await eventually(matching_line)

    async def stop(self, how=signal.SIGTERM):
        """Send the signal, wait for the end, and return the exit status."""
        self.popen.send_signal(how)
        try:
            await eventually(lambda: not self.running)
        finally:
            self.popen.kill()
        return self.popen.wait()

    def children(self):
        return children_of(self.popen.pid)

    def _written(self):
        return os.fstat(self._file.fileno()).st_size


class Served(Process):
    """`acl-ledger serve` on a free port. Without `database`, it runs its own PostgreSQL, which is slower."""

    def __init__(self, data_dir, *flags, database=None, env=None, command=COMMAND):
        variables = {"ACL_LEDGER_PORT": 0, **(env or {})}
        if database is not None:
            variables["ACL_LEDGER_DATABASE"] = database.service
            variables["ACL_LEDGER_PROJECTOR_DATABASE"] = database.projector
        super().__init__("serve", "--data-dir", data_dir, *flags, env=variables, command=command)
        self.data_dir = Path(data_dir)
        self.url = self.api = None

    @property
    def token(self):
        return (self.data_dir / "admin.token").read_text().strip()

    async def listening(self):
        """Wait for its URL. A later start takes the same port."""
        self.url = (await self.line_with("is listening on")).split()[-1]
        self.env["ACL_LEDGER_PORT"] = self.url.rpartition(":")[2]

    async def restart(self, how=signal.SIGTERM):
        await self.stop(how)
        await self.start().listening()


@asynccontextmanager
async def served(data_dir, *flags, **options):
    """A `Served` that is listening, with an admin's `api`. It is stopped at the end of the block."""
    async with Served(data_dir, *flags, **options) as server, aiohttp.ClientSession() as session:
        await server.listening()
        server.api = Api(session, server.url, server.token)
        yield server


def children_of(parent):
    """The command line of each child, by process id."""
    pids = [
        pid for task in Path(f"/proc/{parent}/task").iterdir() for pid in _read(task / "children").split()
    ]
    return {int(pid): _read(Path(f"/proc/{pid}/cmdline")).replace("\0", " ").strip() for pid in pids}


def freeze(pid):
    """Stop a process and all below it, as when their machine hangs. Returns their ids."""
    try:
        os.kill(pid, signal.SIGSTOP)
        children = children_of(pid)
    except (ProcessLookupError, FileNotFoundError):
        return []
    return [pid, *(each for child in children for each in freeze(child))]


def signal_all(pids, how):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, how)


@contextmanager
def frozen(pid):
    """A process and all below it stand still for the length of the block."""
    pids = freeze(pid)
    try:
        yield
    finally:
        signal_all(reversed(pids), signal.SIGCONT)


def is_alive(pid):
    """A zombie is not."""
    return _read(Path(f"/proc/{pid}/stat")).rpartition(") ")[2][:1] not in ("", "Z")


def _read(path):
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""
