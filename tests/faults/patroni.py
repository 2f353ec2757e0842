"""Three PostgreSQL servers under Patroni and one etcd, all on loopback, and the faults that befall them."""

import asyncio
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import aiohttp
import yaml

from ledger.store.embedded.binaries import unprivileged_account
from tests.faults import faults
from tests.faults.stage import Stage
from tests.support.clusters import free_port, url_of
from tests.support.processes import PATIENCE_SECONDS, eventually, freeze, is_alive, signal_all

CONFIGURATION = Path(__file__).with_name("patroni.yml")  # The manual shows the same.


class Daemon:
    """A program that runs in a directory of its own, and not as root."""

    def __init__(self, directory, program, *arguments):
        if (path := shutil.which(program, path=os.defpath)) is None:
            raise SystemExit(f"{program} is missing: apt-get install patroni etcd-server python3-etcd")
        self.directory = directory
        self.log = directory.with_suffix(".log")
        self.command = [path, *arguments]
        self.process = None
        self._account = unprivileged_account()
        directory.mkdir(mode=0o700)
        if self._account:
            os.chown(directory, self._account.uid, self._account.gid)

    def start(self):
        account = self._account
        identity = {"user": account.uid, "group": account.gid, "extra_groups": []} if account else {}
        with self.log.open("ab") as output:
            self.process = subprocess.Popen(
                self.command,
                cwd=self.directory,
                env={"PATH": os.defpath, "HOME": str(self.directory), "LC_ALL": "C.UTF-8"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **identity,
            )

    def freeze(self):
        """Stop all of its processes, and return their ids."""
        return freeze(self.process.pid) if self.process.poll() is None else []

    async def kill(self):
        pids = self.freeze()
        signal_all(pids, signal.SIGKILL)
        await eventually(lambda: self.process.poll() is not None and not any(map(is_alive, pids)))


class Member(Daemon):
    """One Patroni and its PostgreSQL."""

    def __init__(self, directory, etcd_port, password):
        super().__init__(directory, "patroni", "patroni.yml")
        self.name = directory.name
        self.data = directory / "data"
        self.password = password
        self.port = free_port()
        self.url = url_of(self)
        self.api = f"127.0.0.1:{free_port()}"
        address = f"127.0.0.1:{self.port}"
        settings = yaml.safe_load(CONFIGURATION.read_text()) | {
            "name": self.name,
            "etcd": {"hosts": f"127.0.0.1:{etcd_port}"},
            "restapi": {"listen": self.api, "connect_address": self.api},
            "watchdog": {"mode": "off"},  # It would reset this machine.
        }
        settings["postgresql"] |= {
            "listen": address,
            "connect_address": address,
            "data_dir": str(self.data),
            "authentication": {
                "superuser": {"username": "postgres", "password": password},
                "replication": {"username": "replicator", "password": password},
            },
            # A server that is killed leaves nothing behind outside its directory.
            "parameters": {
                "unix_socket_directories": str(directory),
                "dynamic_shared_memory_type": "mmap",
                "shared_buffers": "32MB",
            },
        }
        (directory / "patroni.yml").write_text(yaml.safe_dump(settings))

    def postmaster(self):
        """Its id, if it runs. It is no child of Patroni's, and the file that names it may be stale."""
        with suppress(OSError, ValueError):
            pid = int((self.data / "postmaster.pid").read_text().partition("\n")[0])
            if bytes(self.data) in Path(f"/proc/{pid}/cmdline").read_bytes():
                return pid
        return None

    def freeze(self):
        pids = super().freeze()
        return pids + (freeze(pid) if (pid := self.postmaster()) else [])


class PatroniStage(Stage):
    def __init__(self, session, members):
        super().__init__(members)
        self.session = session
        self.standby = None  # The synchronous one.

    async def settle(self):
        """Wait for a leader with a synchronous standby and one more, both streaming from it."""

        async def has_settled():
            for member in self.hosts:
                status = await self.status(member)
                streams = status.get("replication", ())
                synchronous = {each["application_name"] for each in streams if each["sync_state"] == "sync"}
                if [each["state"] for each in streams] == ["streaming"] * 2:
                    listed = (await self.status(member, "cluster")).get("members", ())
                    roles = {each["role"]: each["name"] for each in listed}
                    if roles.get("leader") == member.name and {roles.get("sync_standby")} == synchronous:
                        self.primary = member
                        self.standby = next(each for each in self.hosts if each.name in synchronous)
                        return True
            return False

        async with asyncio.timeout(PATIENCE_SECONDS):
            while not await has_settled():
                await asyncio.sleep(0.2)

    async def promotion(self):
        """Wait until the synchronous standby has taken over."""
        while (await self.status(self.standby)).get("role") not in ("master", "primary"):
            await asyncio.sleep(0.2)

    async def status(self, member, path="patroni"):
        with suppress(aiohttp.ClientError, TimeoutError):
            async with self.session.get(f"http://{member.api}/{path}") as response:
                return await response.json()
        return {}

    def last_words(self):
        return {member.name: member.log.read_text() for member in self.hosts} | super().last_words()


@asynccontextmanager
async def under_patroni():
    async with AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="acl-ledger-", dir="/tmp")))
        directory.chmod(0o711)
        port, password = free_port(), secrets.token_hex(16)
        clients, peers = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{free_port()}"
        etcd = Daemon(
            directory / "etcd",
            "etcd",
            "--enable-v2",
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
        )
        members = [Member(directory / f"db{number}", port, password) for number in range(3)]
        for daemon in (etcd, *members):
            daemon.start()
            stack.push_async_callback(daemon.kill)
        yield PatroniStage(await stack.enter_async_context(aiohttp.ClientSession()), members)


async def kill_leader(context):
    """Its machine dies, and is back either before its lock has run out or after the failover."""
    leader = context.stage.primary
    await leader.kill()
    if context.random.random() < 0.75:
        await context.stage.promotion()
    await context.random_pause()
    leader.start()


async def freeze_leader(context):
    """Its machine hangs until after the failover, and comes back as a second primary."""
    pids = context.stage.primary.freeze()
    try:
        await context.stage.promotion()
        await (context.random_pause() if context.random.random() < 0.5 else context.appends_everywhere())
    finally:
        signal_all(pids, signal.SIGCONT)


async def kill_leaders_patroni(context):
    """Nobody is left to demote its PostgreSQL, so the nodes have to leave that by themselves."""
    leader = context.stage.primary
    leader.process.kill()
    await context.stage.promotion()
    await context.appends_everywhere()
    leader.process.wait()
    leader.start()


async def kill_leaders_postgres(context):
    pids = freeze(context.stage.primary.postmaster())
    signal_all(pids, signal.SIGKILL)
    await eventually(lambda: not any(map(is_alive, pids)))


async def kill_synchronous_standby(context):
    standby = context.stage.standby
    await standby.kill()
    await context.appends_everywhere()
    standby.start()


async def switch_over(context):
    stage = context.stage
    order = {"leader": stage.primary.name, "candidate": stage.standby.name}
    async with stage.session.post(f"http://{stage.primary.api}/switchover", json=order) as response:
        # With 503, Patroni has only stopped waiting for the outcome.
        assert response.status in (200, 503), await response.text()
    await stage.promotion()


FAULTS = [
    kill_leader,
    freeze_leader,
    kill_leaders_patroni,
    kill_leaders_postgres,
    kill_synchronous_standby,
    switch_over,
    faults.kill_node,
    faults.cut_between_commit_and_reply,
]
