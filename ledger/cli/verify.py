"""The `verify` command: a mirror or a receipt offline, or a ledger in its database."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import typer

from ledger.cli.app import EXIT_NO, DatabaseFlag, DataDirFlag, JsonFlag, app
from ledger.cli.terminal import print_json, printable, progress_bar
from ledger.model.errors import Invalid, NotFound, Tampered
from ledger.model.names import quoted
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.cosignature import check_witnessed
from ledger.proofs.encoding import format_base64
from ledger.proofs.mirror import check_mirror, open_mirror
from ledger.proofs.note import COSIGNATURE, MAX_NOTE_BYTES, Verifier
from ledger.proofs.receipt import check_receipts, parse_proof

VkeyFlag = Annotated[
    str | None,
    typer.Option("--vkey", metavar="K", help="The ledger's public key, as `GET /v1/ledgers` shows it."),
]


class Verified(NamedTuple):
    """What was shown to hold, for people and for scripts."""

    lines: list[str]
    fields: dict[str, object]


@app.command()
def verify(
    path: Annotated[
        Path | None, typer.Argument(metavar="[DIR | FILE]", help="A mirror, or an answer with receipts.")
    ] = None,
    vkey: VkeyFlag = None,
    ledger: Annotated[str | None, typer.Option(metavar="LEDGER", help="Check this live ledger.")] = None,
    since: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A checkpoint saved earlier, which the log must extend."),
    ] = None,
    cosigned_by: Annotated[
        list[str] | None,
        typer.Option(metavar="K", help="A witness that must have cosigned. May be repeated."),
    ] = None,
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a mirror or a receipt with no service, or with --ledger a ledger in its database.

    The exit status is 1 if anything is not as it was signed.
    """
    key = None if vkey is None else Verifier.parse(vkey)
    witnesses = [Verifier.parse(each, COSIGNATURE) for each in cosigned_by or ()]
    earlier = None if since is None else _read_note(since)
    with failing_on_damage(as_json):
        if path is None:
            raise Invalid("verify: expected a mirror, a file of receipts, or --ledger")
        if not path.exists():
            raise NotFound(f"verify: there is no {quoted(str(path))}")
        if key is None:
            raise Invalid("vkey: is missing. A key that came with the copy would prove nothing about it")
        if path.is_dir():
            verified = _verify_mirror(path, key, earlier, witnesses)
        elif earlier is None:
            verified = _verify_receipts(path, key, witnesses)
        else:
            raise Invalid("since: a receipt holds too little of the log to compare it with a checkpoint")
    if as_json:
        print_json({"ok": True, **verified.fields})
    else:
        print("\n".join(map(printable, verified.lines)))


@contextmanager
def failing_on_damage(as_json: bool) -> Iterator[None]:
    """Damage is a command's answer, with its own exit status, and not an error in running it."""
    try:
        yield
    except Tampered as error:
        if as_json:
            print_json({"ok": False, "problem": str(error), "position": error.position})
        else:
            print(f"FAILED: {printable(str(error))}")
        raise typer.Exit(EXIT_NO) from None


def _verify_mirror(
    directory: Path, key: Verifier, earlier: bytes | None, witnesses: list[Verifier]
) -> Verified:
    with open_mirror(directory, key) as mirror, progress_bar() as bar:
        head = mirror.log.checkpoint
        task = bar.add_task(printable(head.origin), total=head.size)
        findings = check_mirror(mirror, lambda checked: bar.update(task, completed=checked))
        lines = [
            f"OK: {head.size} entries of {head.origin} lead to the signed root {format_base64(head.root)}."
        ]
        if earlier is not None:
            if not mirror.log.extends(old := _open_since(earlier, key)):
                raise Tampered(
                    f"since: the mirror's {head.size} entries do not extend the {old.size} of that checkpoint"
                )
            lines.append(f"It extends the earlier checkpoint of {old.size} entries.")
    lines += _cosigned(mirror.note, witnesses)
    if findings.unfinished_files:
        lines.append(f"An update was cut short; its {findings.unfinished_files} files do not count yet.")
    if findings.refused_checkpoints:
        lines.append(f"Warning: this mirror has refused another history. See {directory / 'evidence'}.")
    return Verified(lines, msgspec.structs.asdict(head) | msgspec.structs.asdict(findings))


def _verify_receipts(path: Path, key: Verifier, witnesses: list[Verifier]) -> Verified:
    lines, entries = [], []
    for receipt, entry in check_receipts(path.read_bytes(), key):
        lines.append(f"OK: {key.name} holds at position {entry.position}: {receipt.entry.decode()}")
        lines += _cosigned(parse_proof(receipt.proof).note, witnesses)
        entries.append(entry)
    return Verified(lines, {"origin": key.name, "entries": entries})


def _cosigned(note: bytes, witnesses: list[Verifier]) -> list[str]:
    return [f"Cosigned by {each.name} at {check_witnessed(note, each).isoformat()}." for each in witnesses]


def _open_since(note: bytes, key: Verifier) -> Checkpoint:
    try:
        return open_checkpoint(note, key)
    except Tampered as error:
        raise Tampered(f"since: {error}") from None


def _read_note(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_NOTE_BYTES + 1)
