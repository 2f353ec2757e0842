"""The `evidence` command, and what `verify` says of its files."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app, run
from ledger.cli.audit import PrincipalFlag, UnderFlag
from ledger.cli.late import KnownAtFlag, exact
from ledger.cli.lookup import looked_up
from ledger.cli.remote import (
    AtFlag,
    LedgerArgument,
    TokenFlag,
    UrlFlag,
    as_user,
    connect,
    moment,
    point,
    starting_point,
)
from ledger.cli.terminal import print_json, printable, remark
from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.proofs.checkpoint import learn_earlier_keys
from ledger.proofs.mirror_reader import check_mirror, open_mirror
from ledger.proofs.note import Verifier
from ledger.service.integrity.trust import require_extends
from ledger.wire.evidence import FORMS, Parameters, Statement, file_name, form_of

_SPELT = {subject: " ".join([subject, *map(str.upper, form.required)]) for subject, form in FORMS.items()}


@app.command(rich_help_panel=HelpSection.AUDIT)
def evidence(
    context: typer.Context,
    name: LedgerArgument,
    question: Annotated[list[str], typer.Argument(metavar="SUBJECT...", help=" | ".join(_SPELT.values()))],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", dir_okay=False, help="[default: LEDGER-SUBJECT-POSITION.zip]"
        ),
    ] = None,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    under: UnderFlag = None,
    principal: PrincipalFlag = None,
    action: Annotated[
        str | None, typer.Option("--action", metavar="ACTION", help="Only this action.")
    ] = None,
    kind: Annotated[str | None, typer.Option("--kind", metavar="KIND", help="As for the question.")] = None,
    since: Annotated[
        str | None, typer.Option("--since", metavar="WHEN", help="Only violations from this time or date on.")
    ] = None,
    names: Annotated[
        bool, typer.Option("--names", help="Add display names. No erasure reaches them in the file.")
    ] = False,
    witnessed: Annotated[
        bool, typer.Option("--witnessed", help="Go by the last checkpoint that a witness has cosigned.")
    ] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Make one signed file for an auditor: a page, the CSV, and the cited entries with their proofs."""
    from ledger.service.evidence.file import open_evidence  # Here, so that `--help` need not wait for it.

    subject, *words = question
    required = form_of(subject).required
    if subject not in FORMS:
        raise Invalid(f"takes a list; run `acl-ledger {subject} --evidence FILE`", field=subject)
    if len(words) != len(required):
        raise Invalid(f"expected {_SPELT[subject]}", field="subject")
    given = dict(zip(required, words, strict=True))
    given |= looked_up(context.params, given)
    flags = {"under": under, "principal": principal, "action": action, "kind": kind, "since": since, "at": at}
    for flag, value in flags.items():
        if value is not None and given.setdefault(flag, value) != value:
            raise Invalid(f"contradicts {quoted(given[flag])} in the question", field=f"--{flag}")
    with connect(url, token, data_dir) as client:
        ledger = client.ledger(name)
        data = ledger.evidence(subject, _spelt(given), known_at=known_at, names=names, witnessed=witnessed)
        vkey = ledger.info().vkey
    statement = open_evidence(data, Verifier.parse(vkey)).statement
    path = output or Path(file_name(name, statement))
    with path.open("wb" if output else "xb") as file:
        file.write(data)
    for warning in _warnings(statement):
        remark(f"Warning: {warning}.")
    if json:
        print_json({"file": str(path), "vkey": vkey, **msgspec.structs.asdict(statement)})
    else:
        lines = [f"Wrote {path}.", *_described(statement), f"It verifies with --vkey {vkey}"]
        print("\n".join(map(printable, lines)))


def verify_evidence(
    data: bytes, key: Verifier, directory: Path | None, earlier: bytes | None
) -> tuple[list[str], dict[str, object], bytes]:
    """Check evidence, against a mirror if there is one. Return lines, fields and its checkpoint."""
    from ledger.service.evidence.file import open_evidence
    from ledger.service.evidence.recomputing import recompute

    if earlier is not None and directory is None:
        raise Invalid("needs --mirror; evidence holds too little of the log to compare it", field="since")
    with ExitStack() as stack:
        # The mirror goes first, since its checkpoint may tell of keys that came before or after.
        mirror = None if directory is None else stack.enter_context(open_mirror(directory, key))
        learn_earlier_keys(None if mirror is None else mirror.note, key)
        found = open_evidence(data, key)
        warnings = _warnings(found.statement)
        if mirror is not None:
            check_mirror(mirror)
            if earlier is not None:
                require_extends(mirror.log, earlier, key, holder="mirror")
            warnings += run(recompute(found, mirror.log))
    statement = found.statement
    if found.checkpoint.key_number < len(key.chain.keys):
        warnings.append("the key that signed it has been retired since")
    on_trust = "when it was made" + (", and the display names" if statement.names else "")
    lines = [
        f"OK: this is evidence as {statement.origin} signed it.",
        *_described(statement),
        f"Proved: the entries that it cites ({len(found.entries):,}) are in the signed log of "
        f"{found.checkpoint.size:,}.",
    ]
    if mirror is None:
        lines.append(
            "On the signer's word: that the answer follows from the log, that nothing is missing, "
            f"{on_trust}. Give --mirror to recompute the answer."
        )
    else:
        lines.append("Recomputed: the mirror gives the same answer, so nothing is missing.")
        lines.append(f"On the signer's word: {on_trust}.")
    fields = msgspec.structs.asdict(found.checkpoint) | {
        "statement": statement,
        "proved": list(found.entries),
        "recomputed": mirror is not None,
        "warnings": warnings,
    }
    return [*lines, *(f"Warning: {warning}." for warning in warnings)], fields, found.note


def _spelt(given: Parameters) -> Parameters:
    """Spell what was typed as the service takes it."""
    spelt = dict(given)
    if "principal" in given:
        spelt["principal"] = as_user(given["principal"])
    if (at := point("--at", given.get("at"))) is not None:
        spelt["at"] = exact(at)
    if (since := moment("--since", given.get("since"), start=True)) is not None:
        spelt["since"] = exact(since)
    if "from" in given:
        spelt["from"] = exact(starting_point("from", given["from"]))
    return spelt


def _described(statement: Statement) -> list[str]:
    from ledger.service.evidence.page import point_in_words

    asked = ", ".join(f"{name} {quoted(value)}" for name, value in statement.parameters.items())
    return [
        f"  {statement.title}",
        f"  {' '.join(statement.summary)}",
        *(f"  {each}" for each in statement.remarks),
        f"  {point_in_words(statement)}",
        f"  Asked: {statement.subject}{asked and ', with '}{asked}.",
    ]


def _warnings(statement: Statement) -> list[str]:
    return [f"the ledger had never seen {quoted(name)}" for name in statement.unknown]
