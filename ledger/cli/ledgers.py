"""`create`, `add-right` and `ledgers`."""

from typing import Annotated

import msgspec
import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.late import remark_on_ledgers
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect, shown_time
from ledger.cli.terminal import print_json, print_table, printable, warn
from ledger.model.decoding import decode
from ledger.model.events import Mode
from ledger.wire.ledgers import Ledgers

_rights = msgspec.json.Decoder(dict[str, list[str]])


@app.command(rich_help_panel=HelpSection.LEDGERS)
def create(
    name: LedgerArgument,
    rules: Annotated[
        str, typer.Option(metavar="NAME", help="standard, irods, arvados, cedar, cloud-pipeline or enonic.")
    ] = "standard",
    mode: Annotated[
        Mode, typer.Option(help="enforce: the ledger is the authority. record: another system is.")
    ] = "enforce",
    rights: Annotated[
        str | None,
        typer.Option(
            metavar="JSON",
            help="For the standard rules: each right and those it implies, "
            'as in {"read": [], "write": ["read"], "manage": ["write"]}.',
        ),
    ] = None,
    strict: Annotated[
        bool,
        typer.Option("--strict", help="For users with tokens of their own: they cannot claim a name first."),
    ] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Create a ledger. Its rules, its mode and --strict are fixed for good."""
    table = None if rights is None else decode(rights.encode(errors="surrogateescape"), _rights, "--rights")
    with connect(url, token, data_dir) as client:
        info = client.create_ledger(name, rules=rules, mode=mode, rights=table, strict=strict)
    if json:
        print_json(info)
    else:
        print(printable(f"Created {info.name}, with the {info.rules} rules in {info.mode} mode."))
        print(printable(f"Actions: {', '.join(info.actions)}"))
        print(printable(f"Keep this key, which verifies its log: {info.vkey}"))
        for warning in info.warnings or ():
            warn(warning.text)


@app.command(rich_help_panel=HelpSection.LEDGERS)
def add_right(
    name: LedgerArgument,
    right: Annotated[str, typer.Argument(metavar="RIGHT", help="The new right's name.")],
    implies: Annotated[
        str, typer.Option(metavar="RIGHTS", help="The rights that it includes, with commas between.")
    ] = "",
    implied_by: Annotated[str, typer.Option(metavar="RIGHTS", help="The rights that include it.")] = "",
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Let a ledger with the standard rules gain a right, for good."""
    with connect(url, token, data_dir) as client:
        info = client.ledger(name).add_right(right, implies=_names(implies), implied_by=_names(implied_by))
    if json:
        print_json(info)
    else:
        print(printable(f"Added {right} to {info.name}. Actions: {', '.join(info.actions)}"))


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


@app.command(rich_help_panel=HelpSection.LEDGERS)
def ledgers(
    json: JsonFlag = False, url: UrlFlag = None, token: TokenFlag = None, data_dir: DataDirFlag = None
) -> None:
    """List the ledgers, each with the key that verifies its log."""
    with connect(url, token, data_dir) as client:
        infos = client.ledgers()
    if json:
        print_json(Ledgers(infos))
    else:
        print_table(
            ("name", "rules", "mode", "entries", "created", "vkey"),
            ((i.name, i.rules, i.mode, f"{i.size:,}", shown_time(i.created_at), i.vkey) for i in infos),
        )
        remark_on_ledgers(infos)
