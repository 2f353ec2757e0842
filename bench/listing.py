"""Importing an `ils -Ar` listing, the first time and then unchanged, at growing sizes."""

import json
import sys

from bench.figures import row, seconds_of
from bench.stage import output_of, serving

SIZES = (100_000, 1_000_000)
FILES_PER_FOLDER = 100
FOLDERS_PER_TEAM = 50


def listing(files):
    """The lines of a listing. Every other team inherits, and one file in ten has an ACL of its own."""
    yield from _block("/zone/home", "rods#zone:own   ", inherits=False)
    for first in range(0, files, FILES_PER_FOLDER):
        team, folder = divmod(first // FILES_PER_FOLDER, FOLDERS_PER_TEAM)
        inherits = team % 2 == 0
        top = f"/zone/home/team-{team}"
        own = f"lead-{team}#zone:own   "
        shared = f"{own}g:team-{team}#zone:modify_object   "
        if folder == 0:
            yield from _block(top, shared, inherits)
        yield from _block(f"{top}/run {folder}", shared, inherits)
        for number in range(first, min(files, first + FILES_PER_FOLDER)):
            guest = f"guest-{number % 997}#zone:read_object   " if number % 10 == 0 else ""
            yield f"  sample-{number}.dat\n        ACL - {shared if inherits else own}{guest}\n"


def _block(path, acl, inherits):
    if path != "/zone/home":
        yield f"  C- {path}\n"
    yield f"{path}:\n        ACL - {acl}\n        Inheritance - {'Enabled' if inherits else 'Disabled'}\n"


async def time_import(node, ledger, path):
    """The seconds that the command takes, and the number of events that it logs."""
    counts = {}

    async def run():
        service = {"ACL_LEDGER_URL": node.url, "ACL_LEDGER_TOKEN": node.token}
        command = (sys.executable, "-m", "ledger", "import", ledger, path, "--json")
        counts.update(json.loads(await output_of(*command, environment=service)))

    return await seconds_of(run()), counts["logged"]


async def measure(stage, sizes=SIZES):
    path = stage.directory / "listing.txt"
    smallest = None
    async with serving(stage) as node:
        for files in sizes:
            with path.open("w") as file:
                file.writelines(listing(files))
            ledger = f"listing-{files}"
            await node.create(ledger, rules="irods", mode="record")
            seconds, events = await time_import(node, ledger, path)
            await node.settle(ledger)
            again, changes = await time_import(node, ledger, path)
            assert changes == 0
            smallest = smallest or seconds / files
            ratio = seconds / files / smallest
            work = f"Import a listing of {files:,} files"
            against = f"time per file at {sizes[0]:,}"
            row(
                f"{work} ({events:,} events)",
                f"{seconds:.1f} s",
                against,
                f"{ratio:.2f}",
                "≤ 1.5",
                ratio <= 1.5,
            )
            row(f"{work} again, unchanged", f"{again:.1f} s")
