"""The PostgreSQL that `serve` runs when it is given no other. It keeps to one directory, of mode 0700:

    data/        the cluster, and its socket
    logins.json  the passwords
    server.log   PostgreSQL's output
    server.json  the running server: its process id, its socket, and its scratch directory

Two locks tell who is alive, and the kernel releases both however their holders die. The process that
runs the server locks the directory. PostgreSQL's processes inherit a lock on server.log as their output.
"""

import asyncio
import fcntl
import logging
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import msgspec

from ledger.model.errors import Conflict, Unavailable
from ledger.store.embedded import logins
from ledger.store.embedded.binaries import PostgresBinaries, copy_binaries, installed_binaries, last_lines
from ledger.store.files import locked_at_once, replace_durably, sync
from ledger.store.roles import Urls

logger = logging.getLogger(__name__)

START_SECONDS = 600  # Recovery after a crash can be long.
STOP_SECONDS = 60
_POLL_SECONDS = 0.02
_WATCH_SECONDS = 0.5
_MAX_LOG_BYTES = 10_000_000
_MAX_SOCKET_DIRECTORY_BYTES = 85  # A socket's whole path has to fit in 104.
_SCRATCH_PREFIX = "acl-ledger-postgres-"

# Given on the command line, where no configuration file overrides them.
_FIXED_SETTINGS = {
    "listen_addresses": "",
    "port": "5432",
    "unix_socket_directories": ".",
    "unix_socket_permissions": "0700",
    "fsync": "on",
    "synchronous_commit": "on",
    "full_page_writes": "on",
}
# Written to postgresql.conf once, where the operator can change them.
_FIRST_SETTINGS = {
    "max_connections": "200",
    "shared_buffers": "256MB",
    "max_wal_size": "2GB",
    "random_page_cost": "1.1",
    "dynamic_shared_memory_type": "mmap",  # A container's /dev/shm is small.
    "io_method": "sync",
    "log_checkpoints": "off",
    "log_min_error_statement": "panic",
    "scram_iterations": "1",  # Stretching adds nothing to a random password of 256 bits.
}


class _ServerRecord(msgspec.Struct):
    pid: int = 0
    socket: str = ""
    scratch: str = ""


@asynccontextmanager
async def embedded_postgres(directory: Path) -> AsyncIterator[Urls]:
    """Run the server in `directory`, creating it if need be, and start it again whenever it dies."""
    async with AsyncExitStack() as locks, AsyncExitStack() as stack:
        server = _Server(directory.absolute(), locks)
        try:
            server.claim()
            stack.push_async_callback(server.stop)
            await server.stop()  # One that outlived a killed service.
            preparing = asyncio.get_running_loop().run_in_executor(None, server.prepare)
            stack.push_async_callback(asyncio.wait, [preparing])  # A thread cannot be cancelled.
            await asyncio.shield(preparing)
            await server.start()
            await logins.add_reader(server.directory, server.record.socket)
            urls = logins.urls_of(server.directory, server.record.socket)
        except OSError as error:
            raise Unavailable(f"embedded PostgreSQL: {error}") from error
        stack.callback(asyncio.create_task(server.watch()).cancel)
        yield urls


def running_postgres(directory: Path) -> Urls | None:
    """The URLs of the server that some process is running in `directory`, if any is."""
    socket = _read_record(directory).socket
    return logins.urls_of(directory, socket) if socket and _is_locked(directory / "server.log") else None


@asynccontextmanager
async def running_or_temporary_postgres(directory: Path) -> AsyncIterator[Urls]:
    """Yield the URLs of the running server, or else run one for the length of the block.

    It is for a command that runs beside the service.
    """
    if urls := running_postgres(directory):
        yield urls
    else:
        async with embedded_postgres(directory) as urls:
            yield urls


class _Server:
    def __init__(self, directory: Path, locks: AsyncExitStack) -> None:
        self.directory = directory
        self.data = directory / "data"
        self.log = directory / "server.log"
        self.record = _ServerRecord()
        self._binaries = installed_binaries()
        self._process: subprocess.Popen[bytes] | None = None
        self._locks = locks

    def claim(self) -> None:
        """Create and lock the directory. Raises `Conflict` if another user or process has it."""
        self.directory.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.directory.mkdir(mode=0o700, exist_ok=True)
        if (owner := self.directory.stat().st_uid) != os.geteuid():
            raise Conflict(
                f"{self.directory} belongs to the user with id {owner}; run as that user", field="data-dir"
            )
        self.directory.chmod(0o700)
        try:
            self._locks.enter_context(locked_at_once(self.directory))
        except BlockingIOError:
            raise Conflict(
                f"another acl-ledger is running on {self.directory.parent}", field="data-dir"
            ) from None
        self.record = _read_record(self.directory)
        if self.record.scratch and _is_locked(Path(self.record.scratch)):
            self.record.scratch = ""  # This directory is a copy, and the original's server is running.

    def prepare(self) -> None:
        """Create the cluster if there is none, and choose the socket's directory. Blocks."""
        self._ensure_runnable_binaries()
        if not self.data.exists():
            _create_cluster(self._binaries, self.directory)
        self._binaries.own(self.data)
        socket = str(self.data)
        if len(socket) > _MAX_SOCKET_DIRECTORY_BYTES or "," in socket or not socket.isascii():
            socket = f"{self.record.scratch or self._make_scratch('/tmp')}/socket"
            Path(socket).symlink_to(self.data)
        self.record.socket = socket

    async def start(self) -> None:
        # No process is left, but PostgreSQL would go by whether these files' process id is in use.
        for stale in ("postmaster.pid", ".s.PGSQL.5432.lock"):
            (self.data / stale).unlink(missing_ok=True)
        if self.log.exists() and self.log.stat().st_size > _MAX_LOG_BYTES:
            self.log.replace(self.directory / "server.log.old")
        with self.log.open("ab") as output:
            fcntl.flock(output, fcntl.LOCK_EX)
            process = self._binaries.start(
                "postgres", *_flags(_FIXED_SETTINGS), data=self.data, output=output
            )
        self._process = process
        self.record.pid = process.pid
        self._save()
        await _until(lambda: process.poll() is not None or self._is_ready(), START_SECONDS)
        if process.poll() is not None or not self._is_ready():
            raise Unavailable(f"embedded PostgreSQL: it did not start: {last_lines(self.log.read_bytes())}")

    async def watch(self) -> None:
        """Start the server again whenever it dies, until cancelled."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            if self._is_gone():
                logger.error("embedded PostgreSQL has stopped, and is being started again; see %s", self.log)
                try:
                    await self.start()
                except (OSError, Unavailable) as error:
                    logger.error("%s", error)
                    await asyncio.sleep(10 * _WATCH_SECONDS)

    async def stop(self) -> None:
        """Stop the server: a fast shutdown, or else an immediate one, which the next start recovers from."""
        for request in (signal.SIGINT, signal.SIGQUIT):
            if not self._is_gone() and self.record.pid:
                with suppress(ProcessLookupError):
                    os.kill(self.record.pid, request)
            if await _until(self._is_gone, STOP_SECONDS):
                break
        else:
            raise Unavailable(f"embedded PostgreSQL: a process of it does not stop; see {self.log}")
        self._drop_scratch()
        self.record = _ServerRecord()
        (self.directory / "server.json").unlink(missing_ok=True)

    def _is_gone(self) -> bool:
        return (self._process is None or self._process.poll() is not None) and not _is_locked(self.log)

    def _is_ready(self) -> bool:
        with suppress(FileNotFoundError):
            return (self.data / "postmaster.pid").read_bytes().split()[-1:] == [b"ready"]
        return False

    def _ensure_runnable_binaries(self) -> None:
        if self._binaries.account is None or self._binaries.can_run():
            return
        for parent in ("/tmp", "/var/tmp", "/run"):  # Any of them may be read-only, or mounted noexec.
            with suppress(OSError):
                self._binaries = copy_binaries(self._make_scratch(parent))
                if self._binaries.can_run():
                    return
            self._drop_scratch()
        raise Unavailable(
            "embedded PostgreSQL: root cannot run it under an unprivileged account here. "
            "Run as an ordinary user, or pass --database"
        )

    def _make_scratch(self, parent: str) -> Path:
        self.record.scratch = tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=parent)
        self._save()
        self._locks.enter_context(
            locked_at_once(Path(self.record.scratch))
        )  # systemd-tmpfiles then spares it.
        return Path(self.record.scratch)

    def _drop_scratch(self) -> None:
        scratch, self.record.scratch = Path(self.record.scratch), ""
        if scratch.name.startswith(_SCRATCH_PREFIX):
            shutil.rmtree(scratch, ignore_errors=True)

    def _save(self) -> None:
        replace_durably(self.directory / "server.json", msgspec.json.encode(self.record), mode=0o600)


def _create_cluster(binaries: PostgresBinaries, directory: Path) -> None:
    """Create the cluster under another name and rename it, so that a crash leaves it whole or absent."""
    for unfinished in directory.glob("draft-*"):
        shutil.rmtree(unfinished, ignore_errors=True)
    draft = Path(tempfile.mkdtemp(prefix="draft-", dir=directory))
    binaries.own(draft)
    options = "--auth=reject --encoding=UTF8 --locale=C --data-checksums --no-sync"
    binaries.run(
        "initdb", f"--username={logins.ADMIN_LOGIN}", *options.split(), *_flags(_FIRST_SETTINGS), data=draft
    )
    (draft / "pg_hba.conf").write_text("local all all scram-sha-256\nlocal replication all scram-sha-256\n")
    passwords = logins.new_passwords()
    statements = logins.creation_statements(passwords)
    single_user = ("--single", *_flags({"exit_on_error": "on", "fsync": "off"}), "postgres")
    binaries.run("postgres", *single_user, data=draft, given="\n".join([*statements, ""]))
    binaries.run("initdb", "--sync-only", data=draft)
    logins.save_passwords(directory, passwords)
    draft.rename(directory / "data")
    sync(directory)
    sync(directory.parent)


def _flags(settings: dict[str, str]) -> list[str]:
    return [flag for name, value in settings.items() for flag in ("-c", f"{name}={value}")]


def _read_record(directory: Path) -> _ServerRecord:
    try:
        return msgspec.json.decode((directory / "server.json").read_bytes(), type=_ServerRecord)
    except (FileNotFoundError, msgspec.DecodeError):
        return _ServerRecord()


def _is_locked(path: Path) -> bool:
    try:
        with locked_at_once(path, fcntl.LOCK_SH):
            return False
    except (FileNotFoundError, PermissionError):
        return False
    except BlockingIOError:
        return True


async def _until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = asyncio.get_running_loop().time() + seconds
    while not condition():
        if asyncio.get_running_loop().time() > deadline:
            return False
        await asyncio.sleep(_POLL_SECONDS)
    return True
