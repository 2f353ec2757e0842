"""The `checkpoint` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, printable
from ledger.cli.verify import VkeyFlag, failing_on_damage, read_note
from ledger.model.errors import Invalid, Tampered
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.note import Verifier, split_note
from ledger.proofs.tiled_log import TiledLog
from ledger.store.files import replace_durably


@app.command(rich_help_panel=HelpSection.INTEGRITY)
def checkpoint(
    name: LedgerArgument,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Where to save it. [default: standard output]")
    ] = None,
    witnessed: Annotated[
        bool, typer.Option("--witnessed", help="Take the last one that a witness has cosigned.")
    ] = False,
    vkey: VkeyFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Save a ledger's signed checkpoint, for `verify --since`.

    A checkpoint that is in FILE already is replaced only by one that extends it. If the ledger does not,
    FILE is kept as the evidence, and the exit status is 1.
    """
    saved = None if file is None else _read_saved(file)
    with connect(url, token, data_dir) as client, failing_on_damage(as_json):
        ledger = client.ledger(name)
        key = Verifier.parse(ledger.info().vkey if vkey is None else vkey)

        def fetch(path: str) -> bytes:
            return ledger.request("GET", f"log/{path}", bytes)

        note = ledger.request("GET", "log/checkpoint", bytes, {"witnessed": witnessed or None})
        head = open_checkpoint(note, key)
        if saved is not None:
            earlier = _open_saved(saved, key, file)
            # The witnesses may be behind the saved one, so both are compared with the last.
            log = TiledLog(open_checkpoint(fetch("checkpoint"), key), fetch)
            if not (log.extends(earlier) and log.extends(head)):
                raise Tampered(
                    f"the ledger's {log.checkpoint.size} entries do not extend the {earlier.size} of "
                    f"{file}, which is unchanged"
                )
            if earlier.size > head.size:
                note = saved
                head = earlier
    if file is not None:
        replace_durably(file, note)
    if as_json:
        print_json(
            {"ok": True, "vkey": key.vkey, "size": head.size, "root": head.root, "checkpoint": note.decode()}
        )
    elif file is None:
        sys.stdout.buffer.write(note)
    else:
        print(printable(f"{file} holds the checkpoint of {head.size} entries of {name}."))
        if saved is None and vkey is None:
            print(f"Keep its key somewhere else, for `verify --vkey`: {printable(key.vkey)}")


def _read_saved(file: Path) -> bytes | None:
    """Read the checkpoint that a file holds. A file that holds anything else is not to be overwritten."""
    if not file.exists():
        return None
    if not file.is_file():
        raise Invalid(f"{file} is not a plain file", field="checkpoint")
    note = read_note(file)
    if not note:
        return None
    try:
        split_note(note)
    except Tampered:
        raise Invalid(f"{file} holds something else, and is left as it is", field="checkpoint") from None
    return note


def _open_saved(note: bytes, key: Verifier, file: Path | None) -> Checkpoint:
    try:
        return open_checkpoint(note, key)
    except Tampered as error:
        raise Tampered(f"{file} is of another ledger, or the service shows another key ({error})") from None
