"""PostgreSQL servers and PgBouncer on loopback, as real processes. They work as root too."""

import asyncio
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import asyncpg

from ledger.store.embedded.binaries import (
    PostgresBinaries,
    copy_binaries,
    installed_binaries,
    unprivileged_account,
)
from tests.support.postgres import execute

_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "shared_buffers": "32MB",
    "dynamic_shared_memory_type": "mmap",
    "wal_keep_size": "256MB",
    "wal_retrieve_retry_interval": "100ms",
}
# Every transaction is followed by DISCARD ALL, so that whatever relies on a session fails at once.
_PGBOUNCER = """
[databases]
* = host=127.0.0.1 port={server} auth_user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
server_reset_query_always = 1
server_idle_timeout = 2
server_login_retry = 1
max_client_conn = 500
"""


class Server:
    def __init__(self, programs, data, password, settings):
        self.data = data
        self.log = data.with_suffix(".log")
        self.port = free_port()
        self.password = password
        self.url = url_of(self)
        self.settings = _SETTINGS | settings
        self.process = None
        self._programs = programs

    async def start(self):
        """Return once it takes connections. After a kill, its old backends may take a moment to go."""
        flags = [f"--{name}={value}" for name, value in (self.settings | {"port": self.port}).items()]
        async with asyncio.timeout(120):
            while True:
                if self.process is None or self.process.poll() is not None:
                    self.process = _start(self._programs, "postgres", *flags, data=self.data)
                if await _answers(self.url):
                    return

    async def stop(self, how=signal.SIGINT):
        """SIGINT is a fast shutdown, SIGQUIT a crash, and SIGKILL a crash that leaves the backends."""
        if self.process is not None:
            self.process.send_signal(how)
            await asyncio.to_thread(self.process.wait)

    async def promote(self):
        await execute(self.url, "SELECT pg_promote()")


class Clusters:
    """Starts servers from the embedded programs, or from those given, and removes them when closed."""

    def __init__(self, programs=None):
        # PostgreSQL 15 leaves its working directory and returns by path, so its account must reach this.
        self._directory = Path(tempfile.mkdtemp(prefix="acl-ledger-test-", dir="/tmp"))
        self._directory.chmod(0o711)
        self._installed = (
            PostgresBinaries(Path(programs), unprivileged_account()) if programs else installed_binaries()
        )
        self._programs = (
            self._installed if self._installed.can_run() else copy_binaries(self._new_directory())
        )
        self._servers = []
        self._poolers = []

    async def primary(self, **settings):
        """A new server. Its `url` is a superuser's, of the database `postgres`."""
        data, password = self._new_directory(), secrets.token_hex(16)
        self._programs.own(data)
        options = "--username=postgres --auth=reject --encoding=UTF8 --locale=C --no-sync"
        await asyncio.to_thread(self._programs.run, "initdb", *options.split(), data=data)
        rules = [f"host {database} all 127.0.0.1/32 scram-sha-256\n" for database in ("all", "replication")]
        (data / "pg_hba.conf").write_text("".join(rules))
        statement = f"ALTER ROLE postgres PASSWORD '{password}'\n"
        await asyncio.to_thread(
            self._programs.run, "postgres", "--single", "-F", "postgres", data=data, given=statement
        )
        return await self._serve(data, password, settings)

    async def standby(self, primary, **settings):
        """A streaming replica. It is synchronous if the primary has synchronous_standby_names='*'."""
        data = self._new_directory()
        backup = [self._installed.directory / "pg_basebackup", "-d", primary.url, "-D", data]
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        await asyncio.to_thread(subprocess.run, backup + options, check=True)
        self._programs.own(data)
        return await self._serve(data, primary.password, primary.settings | settings)

    async def pgbouncer(self, server, program):
        """The superuser's URL through a PgBouncer in transaction mode."""
        directory, port = self._new_directory(), free_port()
        (directory / "pgbouncer.ini").write_text(_PGBOUNCER.format(server=server.port, port=port))
        (directory / "users.txt").write_text(f'"postgres" "{server.password}"\n')
        programs = PostgresBinaries(program.parent, unprivileged_account())
        programs.own(directory)
        self._poolers.append(_start(programs, program.name, "pgbouncer.ini", data=directory))
        url = server.url.replace(f":{server.port}/", f":{port}/")
        async with asyncio.timeout(30):
            while not await _answers(url):
                pass
        return url

    async def aclose(self):
        for pooler in self._poolers:
            pooler.kill()
            pooler.wait()
        for server in self._servers:
            await server.stop(signal.SIGQUIT)
        shutil.rmtree(self._directory)

    def _new_directory(self):
        return Path(tempfile.mkdtemp(dir=self._directory))

    async def _serve(self, data, password, settings):
        self._servers.append(server := Server(self._programs, data, password, settings))
        await server.start()
        return server


def url_of(*servers):
    """One URL with a host for each server. A standby has the password of its primary."""
    hosts = ",".join(f"127.0.0.1:{server.port}" for server in servers)
    return f"postgresql://postgres:{servers[0].password}@{hosts}/postgres"


def _start(programs, name, *arguments, data):
    with data.with_suffix(".log").open("ab") as output:
        return programs.start(name, *arguments, data=data, output=output)


async def _answers(url):
    await asyncio.sleep(0.05)
    with suppress(OSError, asyncpg.PostgresError):
        return await execute(url, "SELECT")
    return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
