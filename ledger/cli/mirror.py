"""The `mirror` command."""

import signal
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.app import EXIT_ERROR, EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, printable, progress_bar
from ledger.cli.verify import VkeyFlag, failing_on_damage
from ledger.model.errors import Invalid, Overloaded, Tampered, Unavailable
from ledger.model.names import SYSTEM_LEDGER
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.keys import installation_key
from ledger.proofs.mirror_folder import MirrorFolder, MirrorTarget
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Verifier

if TYPE_CHECKING:
    from ledger.client import Client

POLL_SECONDS = 1.0


@app.command(rich_help_panel=HelpSection.INTEGRITY)
def mirror(
    name: Annotated[
        str, typer.Argument(metavar="[LEDGER]", help="The ledger's name. Leave it out with --all.")
    ],
    directory: Annotated[Path | None, typer.Argument(metavar="DIR", help="Where the copy is kept.")] = None,
    every_ledger: Annotated[
        bool, typer.Option("--all", help="Copy every ledger, new ones too, each to DIR/LEDGER.")
    ] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Keep copying until stopped.")] = False,
    vkey: VkeyFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Keep a verified copy of a ledger's log in DIR, or with --all of every ledger's.

    The first run pins the key: --vkey, or else the one that the service names. The exit status is 1
    if the service later shows another key, or a history that does not extend the copy.
    """
    if every_ledger and directory is not None:
        raise Invalid("copies every ledger, so give only DIR", field="--all")
    if not every_ledger and directory is None:
        raise Invalid("expected LEDGER DIR, or --all DIR", field="mirror")
    first = SYSTEM_LEDGER if every_ledger else name
    with connect(url, token, data_dir) as client, failing_on_damage(as_json):
        key = Verifier.parse(client.ledger(first).info().vkey if vkey is None else vkey)
        copier = _Copier(client, first, as_json=as_json, follow=follow)
        if directory is None:
            status = copier.run(MirrorFolder(Path(name), installation_key(key)))
        else:
            status = copier.run([MirrorTarget(name, directory, key)])
    raise typer.Exit(status)


class _Copier:
    """Updates mirrors, and prints each change. Stopping it is safe at any moment, as a crash is.

    A failure of the `first` ledger ends a round. That of any other holds up none of the rest.
    """

    def __init__(self, client: "Client", first: str, *, as_json: bool, follow: bool) -> None:
        self._client = client
        self._first = first
        self._as_json = as_json
        self._follow = follow
        self._reported: dict[str, Checkpoint | str] = {}

    def run(self, targets: Iterable[MirrorTarget]) -> int:
        """Update the mirrors, once or until stopped, and return the exit status."""
        if not self._follow:
            return self._update_all(targets)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            while self._update_all(targets) != EXIT_NO:  # An outage is waited out.
                time.sleep(POLL_SECONDS)
            return EXIT_NO
        return 0

    def _update_all(self, targets: Iterable[MirrorTarget]) -> int:
        status = 0
        for target in targets:
            is_first = target.ledger == self._first
            try:
                self._update(target)
            except Tampered as error:
                if is_first:
                    raise
                with suppress(typer.Exit), failing_on_damage(self._as_json):
                    raise Tampered(f"{target.directory}: {error}", error.position) from None
                status = EXIT_NO
            except (Unavailable, Overloaded) as error:
                if self._is_news(target, str(error)):
                    about = "" if is_first else f"{target.ledger}: "
                    ending = "; trying again" if self._follow else ""
                    print(f"acl-ledger: {about}{printable(str(error))}{ending}", file=sys.stderr, flush=True)
                status = status or EXIT_ERROR
                if is_first:
                    break
        return status

    def _update(self, target: MirrorTarget) -> None:
        ledger = self._client.ledger(target.ledger)

        def fetch(path: str) -> bytes:
            return ledger.request("GET", f"log/{path}", bytes)

        with progress_bar() as bar:
            task = bar.add_task(f"copying {target.ledger}", visible=False)

            def show(copied: int, size: int) -> None:
                bar.update(task, completed=copied, total=size, visible=True)

            old_size, head = update_mirror(target.directory, target.key, fetch, show)
        if self._is_news(target, head):
            self._report(target, head, added=head.size - old_size)

    def _is_news(self, target: MirrorTarget, outcome: Checkpoint | str) -> bool:
        last = self._reported.get(target.ledger)
        self._reported[target.ledger] = outcome
        return outcome != last

    def _report(self, target: MirrorTarget, head: Checkpoint, *, added: int) -> None:
        name, directory, key = target
        if self._as_json:
            print_json(
                {
                    "ok": True,
                    "ledger": name,
                    "vkey": key.vkey,
                    "size": head.size,
                    "root": head.root,
                    "added": added,
                }
            )
            return
        print(printable(f"{directory} holds {head.size} entries of {name}; {added} are new."), flush=True)
        if added == head.size:
            print(f"Keep its key somewhere else, for `verify --vkey`: {printable(key.vkey)}", flush=True)
