"""The `verify` command: a mirror, a receipt or evidence offline, or a live ledger."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import typer

from ledger.cli.app import (
    EXIT_NO,
    DatabaseFlag,
    DataDirFlag,
    HelpSection,
    JsonFlag,
    app,
    data_dir_or_default,
    is_on_command_line,
)
from ledger.cli.evidence import verify_evidence
from ledger.cli.flags import remark_if_ignored
from ledger.cli.remote import TokenFlag, UrlFlag
from ledger.cli.terminal import print_json, printable, progress_bar
from ledger.cli.verify_live import verify_live
from ledger.model.errors import Invalid, NotFound, Tampered
from ledger.model.names import quoted
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.cosignature import check_witnessed
from ledger.proofs.encoding import format_base64
from ledger.proofs.mirror_reader import EVIDENCE, check_mirror, open_mirror
from ledger.proofs.note import COSIGNATURE, MAX_NOTE_BYTES, Verifier
from ledger.proofs.receipt import check_receipts, parse_proof
from ledger.proofs.signed_archive import MAX_BYTES, is_archive
from ledger.service.integrity.trust import require_extends
from ledger.wire.verification import Verification

VkeyFlag = Annotated[
    str | None,
    typer.Option("--vkey", metavar="K", help="The ledger's public key, as `GET /v1/ledgers` shows it."),
]


class Verified(NamedTuple):
    """What was shown to hold, for people and for scripts, and the checkpoints that it rests on."""

    lines: list[str]
    fields: dict[str, object]
    checkpoints: list[bytes]


@app.command(rich_help_panel=HelpSection.INTEGRITY)
def verify(
    context: typer.Context,
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[DIR | FILE]", help="A mirror, evidence, or an answer with receipts."),
    ] = None,
    vkey: VkeyFlag = None,
    ledger: Annotated[str | None, typer.Option(metavar="LEDGER", help="Check this live ledger.")] = None,
    since: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A checkpoint saved earlier, which the log must extend."),
    ] = None,
    mirror: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            exists=True,
            file_okay=False,
            help="A mirror: to recompute the answer in evidence, or with --ledger to name an entry that was "
            "changed together with its hash.",
        ),
    ] = None,
    cosigned_by: Annotated[
        list[str] | None,
        typer.Option(metavar="K", help="A witness that must have cosigned: the --since checkpoint, if any."),
    ] = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a mirror, evidence or a receipt with no service, or with --ledger a live ledger.

    The exit status is 1 if anything is not as it was signed.
    """
    key = None if vkey is None else Verifier.parse(vkey)
    witnesses = [Verifier.parse(each, COSIGNATURE) for each in cosigned_by or ()]
    earlier = None if since is None else read_note(since)
    if path is not None and is_on_command_line(context, "ledger"):
        raise Invalid("is for a live ledger, and does not go with a mirror or a file", field="ledger")
    for flag in ("url", "token", "data_dir", "database"):
        remark_if_ignored(
            f"--{flag.replace('_', '-')}",
            is_on_command_line(context, flag),
            applies=path is None,
            to="a live ledger, with --ledger",
        )
    with failing_on_damage(as_json):
        if path is not None:
            verified = _verify_offline(context, path, key, earlier, mirror)
        elif ledger is None:
            raise Invalid("expected a mirror, a file of receipts or of evidence, or --ledger", field="verify")
        elif witnesses and earlier is None:
            raise Invalid(
                "needs --since; a live ledger's last checkpoint is seldom cosigned yet", field="cosigned-by"
            )
        else:
            result = verify_live(
                context,
                ledger,
                key=key,
                since=earlier,
                mirror=mirror,
                url=url,
                token=token,
                data_dir=data_dir_or_default(data_dir),
                database=database,
            )
            verified = _describe_live(result)
        lines = verified.lines
        if earlier is not None:
            lines.append("It extends the checkpoint that was saved earlier.")
        for witness in witnesses:
            time = max(
                check_witnessed(note, witness) for note in ([earlier] if earlier else verified.checkpoints)
            )
            lines.append(f"Cosigned by {witness.name} at {time.isoformat()}.")
    if as_json:
        print_json({"ok": True, **verified.fields})
    else:
        print("\n".join(map(printable, lines)))


@contextmanager
def failing_on_damage(as_json: bool) -> Iterator[None]:
    """Print `Tampered` as a failed verification, and exit with 1.

    Damage is a command's answer, with its own exit status, and not an error in running it.
    """
    try:
        yield
    except Tampered as error:
        if as_json:
            print_json({"ok": False, "problem": str(error), "position": error.position})
        else:
            print(f"FAILED: {printable(str(error))}")
        raise typer.Exit(EXIT_NO) from None


def _verify_offline(
    context: typer.Context, path: Path, key: Verifier | None, earlier: bytes | None, mirror: Path | None
) -> Verified:
    if not path.exists():
        raise NotFound(f"there is no {quoted(str(path))}", field="verify")
    if key is None:
        raise Invalid("is missing; a key that came with the copy would prove nothing about it", field="vkey")
    data = b"" if path.is_dir() else _read_file(path)
    if is_archive(data):
        lines, fields, note = verify_evidence(data, key, mirror, earlier)
        return Verified(lines, fields, [note])
    if is_on_command_line(context, "mirror"):
        cause = "is for a live ledger or evidence, and does not go with a mirror or a receipt"
        raise Invalid(cause, field="mirror")
    if path.is_dir():
        return _verify_mirror(path, key, earlier)
    if earlier is not None:
        raise Invalid("a receipt holds too little of the log to compare it with a checkpoint", field="since")
    checked = check_receipts(data, key)
    return Verified(
        [
            f"OK: {key.name} holds at position {e.position}: {receipt.entry.decode()}"
            for receipt, e in checked
        ],
        {"origin": key.name, "entries": [entry for _, entry in checked]},
        [parse_proof(receipt.proof).note for receipt, _ in checked],
    )


def _verify_mirror(directory: Path, key: Verifier, earlier: bytes | None) -> Verified:
    with open_mirror(directory, key) as mirror, progress_bar() as bar:
        head = mirror.log.checkpoint
        task = bar.add_task(printable(head.origin), total=head.size)
        findings = check_mirror(mirror, lambda checked: bar.update(task, completed=checked))
        if earlier is not None:
            require_extends(mirror.log, earlier, key, holder="mirror")
    warnings = []
    if findings.unfinished_files:
        warnings.append(
            f"an update was cut short, and {findings.unfinished_files} files of it do not count yet"
        )
    if findings.refused_checkpoints:
        warnings.append(f"this mirror has refused another history; see {directory / EVIDENCE}")
    return _describe(head, mirror.note, warnings)


def _describe_live(result: Verification) -> Verified:
    note = (result.checkpoint or "").encode()
    verified = _describe(open_checkpoint(note, Verifier.parse(result.vkey)), note, result.warnings)
    for each in result.compared:
        where = " in the replica" if each.in_replica else ""
        verified.lines.append(
            f"The {each.projection} projection{where} matches the first {each.size} entries."
        )
    verified.lines.extend(f"Not compared: {part}." for part in result.not_compared)
    verified.fields.update(compared=result.compared, not_compared=result.not_compared)
    return verified


def _describe(head: Checkpoint, note: bytes, warnings: list[str]) -> Verified:
    sound = f"OK: {head.size} entries of {head.origin} lead to the signed root {format_base64(head.root)}."
    lines = [sound, *(f"Warning: {warning}." for warning in warnings)]
    return Verified(lines, {**msgspec.structs.asdict(head), "warnings": warnings}, [note])


def _read_file(path: Path) -> bytes:
    """Read receipts whole, and of evidence no more than shows it to be too long."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
        return data if is_archive(data) else data + file.read()


def read_note(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_NOTE_BYTES + 1)
