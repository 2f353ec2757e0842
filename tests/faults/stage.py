"""What the faults happen to: nodes and their database servers, all real and all on loopback."""

import asyncio
import os
import shutil
import signal
import subprocess
import tempfile
from collections import defaultdict
from contextlib import aclosing, asynccontextmanager, contextmanager
from pathlib import Path

from ledger.store.migrate import migrate
from tests.faults.after_kill import Replayed
from tests.faults.proxy import Proxy
from tests.support.clusters import Clusters
from tests.support.processes import Served, freeze, signal_all

FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)

_SMALL_STATES = Path(__file__).with_name("small_states")
_DISK_BYTES = 4 << 30  # Enough for a long run. Only what is used takes memory.
_SETTINGS = {"synchronous_standby_names": "*", "wal_keep_size": "48MB", "max_wal_size": "64MB"}


class SmallDisks(Clusters):
    """Each server lies on a tmpfs of its own, where this user may mount one."""

    def __init__(self):
        self.mounts = []
        super().__init__()

    def _new_directory(self):
        directory = super()._new_directory()
        mount = ["mount", "-t", "tmpfs", "-o", f"size={_DISK_BYTES},mode=0700", "tmpfs", directory]
        if os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0:
            self.mounts.append(directory)
        return directory

    @contextmanager
    def shrunk(self, directory):
        """Leave a disk little room, so that it is quick to fill."""

        def resize(size):
            subprocess.run(["mount", "-o", f"remount,size={size}", directory], check=True)

        resize(shutil.disk_usage(directory).used + (64 << 20))
        try:
            yield
        finally:
            resize(_DISK_BYTES)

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
    """The hosts that its URL names are its own proxies. Its clock is its own too."""

    def __init__(self, data_dir, proxies, password, *flags):
        hosts = ",".join(f"127.0.0.1:{proxy.port}" for proxy in proxies)
        env = {"ACL_LEDGER_DATABASE": f"postgresql://postgres:{password}@{hosts}/postgres?sslmode=disable"}
        env["SSL_CERT_FILE"] = os.devnull  # It makes no use of the CAs, which are slow to load.
        env |= {"PYTHONPATH": _SMALL_STATES, "FAULTS_DIE_AT": data_dir}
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
    """`hosts` are the servers in the order in which the nodes' URLs name them."""

    def __init__(self, hosts):
        self.hosts = hosts
        self.primary = hosts[0]
        self.nodes = []
        self.replayed = defaultdict(Replayed)
        self.states_compared = 0

    def connect(self):
        for node in self.nodes:
            node.connect(self.hosts)

    async def settle(self):
        """Wait until the servers could bear another fault, and `primary` is the primary."""

    def last_words(self):
        """The logs that may explain a run that broke off, by whose they are."""
        return {f"node {number}": node.output for number, node in enumerate(self.nodes)}


class PairStage(Stage):
    """A primary and its synchronous standby, with the harness as their operator."""

    def __init__(self, disks, hosts):
        super().__init__(hosts)
        self.disks = disks

    async def promote(self):
        """Promote the standby, and return a new standby of it, which the nodes do not know of yet."""
        self.primary = next(server for server in self.hosts if server is not self.primary)
        await self.primary.promote()
        return await self.disks.standby(self.primary)

    def replace(self, old, new):
        """Put a server in the place of one that is down."""
        self.disks.discard(old.data)
        self.hosts[self.hosts.index(old)] = new
        self.connect()


@asynccontextmanager
async def as_a_pair():
    async with aclosing(SmallDisks()) as disks:
        primary = await disks.primary(**_SETTINGS)
        yield PairStage(disks, [primary, await disks.standby(primary)])


async def start_nodes(stage, count, stack):
    """Start the stage's nodes, which the exit stack stops. The last has two workers.

    Two projectors are enough to take over from each other, so the last of three has none.
    """
    enter = stack.enter_async_context
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="acl-ledger-faults-")))
    await migrate(stage.primary.url)
    for number in range(count):
        proxies = [await enter(Proxy()) for _ in stage.hosts]
        flags = ["--workers", 2 if number == count - 1 else 1] + ["--no-projector"] * (
            number == count - 1 > 1
        )
        node = FaultyNode(directory / f"node-{number}", proxies, stage.primary.password, *flags)
        stage.nodes.append(node)
        stage.connect()
        if number > 0:
            node.data_dir.mkdir()
            shutil.copy(stage.nodes[0].data_dir / "signing.key", node.data_dir)
        await enter(node)
        if number == 0:
            await node.listening()
    await asyncio.gather(*(node.listening() for node in stage.nodes))


async def kill_all_processes(server):
    """End all of a server's processes at one instant, as when its machine dies."""
    signal_all(freeze(server.process.pid), signal.SIGKILL)
    await server.stop(signal.SIGKILL)
