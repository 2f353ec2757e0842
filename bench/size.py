"""A large iRODS zone, and one a tenth of its size: memory, start-up, checks, disk, and importing again."""

import asyncio
import json
import os
import random
import subprocess
import sys
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import psutil

from bench.figures import interleaved_medians, ms, row
from bench.listing import listing, owner_and_path
from bench.stage import serving, staged

SAMPLES = 1000
SAMPLE_SECONDS = 0.5

_TABLE_BYTES = """
    SELECT relname, pg_total_relation_size(oid) FROM pg_class
    WHERE relkind = 'r' AND relnamespace::regnamespace::text IN ('log', 'projections') ORDER BY 2 DESC
"""


class Zone:
    """One size, on a PostgreSQL and a node of its own. `peaks` has the most memory that each process took."""

    def __init__(self, stage, files):
        self.stage = stage
        self.files = files
        self.path = stage.directory / "listing.txt"
        self.peaks = {}
        self.random = random.Random(files)
        self.node = None

    async def run(self, name, *arguments):
        """Run a command, and return its seconds and its output. Every process's memory is watched."""
        service = os.environ | {"ACL_LEDGER_URL": self.node.url, "ACL_LEDGER_TOKEN": self.node.token}
        service["XDG_CACHE_HOME"] = str(self.stage.directory / "cache")
        began = time.perf_counter()
        with (self.stage.directory / "output").open("w+b") as output:
            command = [sys.executable, "-m", "ledger", *map(str, arguments)]
            process = psutil.Popen(command, env=service, stdout=output, stderr=subprocess.STDOUT)
            ended = asyncio.create_task(asyncio.to_thread(process.wait))
            while not ended.done():
                self._note_peak(name, process)
                self.note_peaks()
                await asyncio.wait([ended], timeout=SAMPLE_SECONDS)
            seconds = time.perf_counter() - began
            output.seek(0)
            text = output.read().decode()
        assert ended.result() == 0, (arguments, text[-2000:])
        return seconds, text

    async def time_import(self):
        seconds, text = await self.run("importer", "import", "zone", self.path, "--json")
        await self.node.settle("zone")
        self.note_peaks()
        return seconds, json.loads(text[text.index("{") :])["logged"]

    async def time_check(self):
        owner, path = owner_and_path(self.random.randrange(self.files))
        began = time.perf_counter()
        answer = await self.node.get("/zone/check", principal=owner, action="read", resource=path)
        assert answer["allowed"], answer
        return time.perf_counter() - began

    def note_peaks(self):
        self._note_peak("node", self.node.process)
        for child in self.node.process.children():
            with suppress(psutil.Error):
                self._note_peak("projector" if "projector" in child.cmdline() else "verifier", child)

    def _note_peak(self, name, process):
        """The kernel keeps the peak, so only a process's last moment can be missed."""
        with suppress(OSError, IndexError):
            peak = int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
            self.peaks[name] = max(peak, self.peaks.get(name, 0))


async def measure(stage, files=5_000_000, audits=False):
    """With `audits`, it also verifies each ledger, and replays a mirror of it."""
    (stage.directory / "small").mkdir()
    async with staged(stage.directory / "small", stage.seconds, stage.rounds) as beside:
        zones = small, large = Zone(beside, files // 10), Zone(stage, files)
        for zone in zones:
            await _import_twice(zone, is_large=zone is large)
        async with AsyncExitStack() as stack:
            for zone in zones:
                zone.node = await stack.enter_async_context(serving(zone.stage))
            seconds = large.node.start_seconds
            against = f"at {small.files:,}: {small.node.start_seconds:.1f} s"
            row(f"Start-up at {files:,} files", f"{seconds:.1f} s", against, "", "< 5 s", seconds < 5)
            found = await interleaved_medians(SAMPLES, small=small.time_check, large=large.time_check)
            ratio = found["large"] / found["small"]
            against = f"at {small.files:,}: {ms(found['small'])}"
            row(f"A check at {files:,} files", ms(found["large"]), against, f"{ratio:.2f}", "≤ 2", ratio <= 2)
            for zone in zones if audits else ():
                await _audit(zone)
    for name, peak in large.peaks.items():
        before = small.peaks.get(name, peak)
        row(
            f"Peak memory at {files:,} files: {name}",
            f"{peak / 1e6:,.0f} MB",
            f"at {small.files:,}: {before / 1e6:,.0f} MB",
            f"{peak / before:.2f}",
            "< 1 GB, ≤ 1.5",
            peak < 1e9 and peak <= 1.5 * before,
        )


async def _import_twice(zone, is_large):
    with zone.path.open("w") as file:
        file.writelines(listing(zone.files))
    async with serving(zone.stage) as zone.node:
        await zone.node.create("zone", rules="irods", mode="record")
        seconds, events = await zone.time_import()
        row(f"Import {zone.files:,} files ({events:,} events)", f"{seconds:,.0f} s")
        again, changes = await zone.time_import()
        assert changes == 0
        ratio = again / seconds
        row(
            "The same again, unchanged",
            f"{again:,.0f} s",
            "the first",
            f"{ratio:.2f}",
            "≤ 0.25",
            ratio <= 0.25,
        )
    if is_large:
        tables = {name: size / zone.files for name, size in await zone.stage.admin.fetch(_TABLE_BYTES)}
        each = sum(tables.values())
        parts = ", ".join(f"`{name}` {size:,.0f}" for name, size in tables.items() if size >= 10)
        row("Database for each file", f"{each:,.0f} bytes", parts, "", "≤ 1,500", each <= 1500)
        saved = sum(path.stat().st_size for path in (zone.stage.directory / "node/state/worker-0").rglob("*"))
        row("A process's saved state for each file", f"{saved / zone.files:,.0f} bytes")


async def _audit(zone):
    mirror = zone.stage.directory / "mirror"
    vkey = (await zone.node.get("/zone"))["vkey"]
    owner, path = owner_and_path(zone.files - 1)
    for name, *arguments in (
        ("verify", "--ledger", "zone"),
        ("mirror", "zone", mirror, "--vkey", vkey),
        ("replay", mirror, "check", owner, "read", path, "--vkey", vkey),
    ):
        seconds, _ = await zone.run(name, name, *arguments)
        row(f"`{name}` at {zone.files:,} files", f"{seconds:,.0f} s")
