"""What the faults happen to: nodes, a primary and its synchronous standby, all real and all on loopback."""

import asyncio
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from pathlib import Path

from ledger.store.migrate import migrate
from tests.faults.proxy import Proxy
from tests.support.clusters import Clusters
from tests.support.processes import Served, children_of

FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)

_SETTINGS = {"synchronous_standby_names": "*", "wal_keep_size": "48MB", "max_wal_size": "64MB"}


class SmallDisks(Clusters):
    """Each server lies on a tmpfs of its own, where this user may mount one."""

    def __init__(self):
        self.mounts = []
        super().__init__()

    def _new_directory(self):
        directory = super()._new_directory()
        mount = ["mount", "-t", "tmpfs", "-o", "size=400m,mode=0700", "tmpfs", directory]
        if os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0:
            self.mounts.append(directory)
        return directory

    def discard(self, directory):
        if directory in self.mounts:
            self.mounts.remove(directory)
            subprocess.run(["umount", "--lazy", directory], check=True)
        shutil.rmtree(directory)

    async def aclose(self):
        for server in self._servers:
            await server.stop(signal.SIGQUIT)
        for directory in list(self.mounts):
            self.discard(directory)
        await super().aclose()


class FaultyNode(Served):
    """Its URL names two hosts, which are its own proxies. Its clock is its own too."""

    def __init__(self, data_dir, proxies, password, *flags):
        hosts = ",".join(f"127.0.0.1:{proxy.port}" for proxy in proxies)
        env = {"ACL_LEDGER_DATABASE": f"postgresql://postgres:{password}@{hosts}/postgres?sslmode=disable"}
        self.proxies = proxies
        self.clock_file = data_dir.with_suffix(".clock")
        self.seconds_behind = 0
        if FAKETIME:
            self.step_clock_back(0)
            env |= {
                "LD_PRELOAD": FAKETIME,
                "FAKETIME_TIMESTAMP_FILE": self.clock_file,
                "FAKETIME_CACHE_DURATION": 1,
                "FAKETIME_DONT_FAKE_MONOTONIC": 1,
                "FAKETIME_FORCE_MONOTONIC_FIX": 0,
            }
        super().__init__(data_dir, *flags, env=env)

    def step_clock_back(self, seconds):
        self.seconds_behind += seconds
        draft = self.clock_file.with_suffix(".new")
        draft.write_text(f"-{self.seconds_behind}\n")
        draft.replace(self.clock_file)

    def connect(self, servers):
        for proxy, server in zip(self.proxies, servers, strict=True):
            port = server and server.port
            if proxy.target != port:
                proxy.redirect(port)


class Stage:
    """`hosts` are the two servers in the order in which the nodes' URLs name them."""

    def __init__(self, disks, primary, standby):
        self.disks = disks
        self.primary = primary
        self.hosts = [primary, standby]
        self.nodes = []

    @property
    def standby(self):
        return next(server for server in self.hosts if server is not self.primary)

    def connect(self):
        for node in self.nodes:
            node.connect(self.hosts)

    async def fail_over(self):
        """Promote the standby, and give it a new standby in place of the old primary, which is down."""
        old, self.primary = self.primary, self.standby
        await self.primary.promote()
        self.disks.discard(old.data)
        self.hosts[self.hosts.index(old)] = await self.disks.standby(self.primary)
        self.connect()


@asynccontextmanager
async def staged(node_count):
    """The last node has two workers."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="acl-ledger-faults-")))
        disks = await enter(aclosing(SmallDisks()))
        primary = await disks.primary(**_SETTINGS)
        stage = Stage(disks, primary, await disks.standby(primary))
        await migrate(primary.url)
        for number in range(node_count):
            proxies = [await enter(Proxy()) for _ in stage.hosts]
            workers = 2 if number == node_count - 1 else 1
            node = FaultyNode(directory / f"node-{number}", proxies, primary.password, "--workers", workers)
            stage.nodes.append(node)
            stage.connect()
            if number > 0:
                node.data_dir.mkdir()
                shutil.copy(stage.nodes[0].data_dir / "signing.key", node.data_dir)
            await enter(node)
            if number == 0:
                await node.listening()
        await asyncio.gather(*(node.listening() for node in stage.nodes))
        yield stage


async def kill_all_processes(server):
    """End all of a server's processes at one instant, as when its machine dies."""
    server.process.send_signal(signal.SIGSTOP)
    children = children_of(server.process.pid)
    for how in (signal.SIGSTOP, signal.SIGKILL):
        for pid in children:
            with suppress(ProcessLookupError):
                os.kill(pid, how)
    await server.stop(signal.SIGKILL)
