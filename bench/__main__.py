"""The benchmark: python -m bench [PART...]. docs/reference/performance.md has its method and its figures."""

import argparse
import os
import platform
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import uvloop

from bench import checks, edits, figures, growth, history, late, size, waits, writes
from bench.stage import staged

PARTS = {
    "writes": writes.measure,
    "checks": checks.measure,
    "growth": growth.measure,
    "edits": edits.measure,
    "size": size.measure,
    "late": late.measure,
    "waits": waits.measure,
}


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seconds", type=int, default=5, help="the length of a timed run")
    parser.add_argument("--rounds", type=int, default=5, help="how many runs make a median")
    parser.add_argument(
        "--history", type=Path, metavar="DIR", help="a real history, for the part of that name"
    )
    parser.add_argument("--files", type=int, default=5_000_000, help="the larger size of the part `size`")
    parser.add_argument("--audits", action="store_true", help="in that part, verify and replay too")
    given = parser.parse_args()
    PARTS["size"] = partial(size.measure, files=given.files, audits=given.audits)
    if given.history is not None:
        PARTS["history"] = partial(history.measure, folder=given.history)
    if unknown := set(given.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    if missing := [program for program in ("wrk", "npm") if shutil.which(program) is None]:
        sys.exit(f"the benchmark needs {' and '.join(missing)} on the PATH")

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    figures.header()
    for name in given.parts or PARTS:
        with tempfile.TemporaryDirectory(prefix="acl-ledger-bench-") as directory:
            async with staged(Path(directory), given.seconds, given.rounds) as stage:
                await PARTS[name](stage)


uvloop.run(main())
