"""The `mirror` command."""

import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, printable, progress_bar
from ledger.cli.verify import VkeyFlag, failing_on_damage
from ledger.model.errors import Overloaded, Unavailable
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Verifier

POLL_SECONDS = 1.0


@app.command(rich_help_panel=HelpSection.INTEGRITY)
def mirror(
    name: LedgerArgument,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the copy is kept.")],
    follow: Annotated[bool, typer.Option("--follow", help="Keep copying until stopped.")] = False,
    vkey: VkeyFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Keep a verified copy of a ledger's log in DIR.

    The first run pins the key: --vkey, or else the one that the service names. The exit status is 1
    if the service later shows another key, or a history that does not extend the copy.
    """
    with connect(url, token, data_dir) as client, failing_on_damage(as_json):
        ledger = client.ledger(name)
        key = Verifier.parse(ledger.info().vkey if vkey is None else vkey)

        def fetch(path: str) -> bytes:
            return ledger.request("GET", f"log/{path}", bytes)

        def update() -> tuple[int, Checkpoint]:
            with progress_bar() as bar:
                task = bar.add_task("copying", visible=False)

                def show(copied: int, size: int) -> None:
                    bar.update(task, completed=copied, total=size, visible=True)

                return update_mirror(directory, key, fetch, show)

        def report(old_size: int, head: Checkpoint) -> None:
            added = head.size - old_size
            if as_json:
                print_json(
                    {"ok": True, "vkey": key.vkey, "size": head.size, "root": head.root, "added": added}
                )
                return
            print(printable(f"{directory} holds {head.size} entries of {name}; {added} are new."), flush=True)
            if old_size == 0:
                print(f"Keep its key somewhere else, for `verify --vkey`: {printable(key.vkey)}", flush=True)

        if follow:
            _follow(update, report)
        else:
            report(*update())


def _follow(update: Callable[[], tuple[int, Checkpoint]], report: Callable[[int, Checkpoint], None]) -> None:
    """Update the mirror until stopped, and report each change.

    An outage is waited out. Stopping is safe at any moment, as a crash is.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    reported: Checkpoint | str | None = None
    with suppress(KeyboardInterrupt):
        while True:
            try:
                old_size, head = update()
                if reported != head:
                    reported = head
                    report(old_size, head)
            except (Unavailable, Overloaded) as error:
                if reported != str(error):
                    reported = str(error)
                    print(f"acl-ledger: {printable(reported)}; trying again", file=sys.stderr, flush=True)
            time.sleep(POLL_SECONDS)
