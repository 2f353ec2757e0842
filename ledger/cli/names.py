"""`names` and `erase`: what people call users and groups."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.lookup import LookingUpCommand
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, as_user, connect
from ledger.cli.terminal import print_json, print_table, printable, warn
from ledger.exporting.sentences import counted
from ledger.model.decoding import decode
from ledger.model.errors import Conflict, Unavailable
from ledger.model.names import quoted
from ledger.store.files import replace_durably
from ledger.wire.names import (
    Erasure,
    NameBackup,
    NameList,
    NamesChanged,
    NamesRestored,
    NewErasure,
    NewNames,
    SetNames,
    in_requests,
)

names_app = typer.Typer(help="Display names and aliases, which can be erased.", no_args_is_help=True)
app.add_typer(names_app, name="names", rich_help_panel=HelpSection.MAINTENANCE)

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A backup of the ledger's names.")]


@names_app.command("set")
def set_names(
    name: LedgerArgument,
    principal: Annotated[str, typer.Argument(metavar="ID", help="user:NAME or just NAME; group:NAME.")],
    display_name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The name to show.")] = None,
    aliases: Annotated[
        list[str] | None, typer.Option("--alias", metavar="TEXT", help="An address or a login. Repeat it.")
    ] = None,
    after_erasure: Annotated[
        bool, typer.Option("--after-erasure", help="Even though this principal's names were erased.")
    ] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Replace a user's or a group's display name and aliases."""
    new = NewNames(as_user(principal), display_name, tuple(aliases or ()))
    with connect(url, token, data_dir) as client:
        body = SetNames([new], after_erasure)
        answer = client.ledger(name).request("POST", "names", NamesChanged, body=body, repeatable=True)
    if answer.erased:
        raise Conflict(
            f"the names of {quoted(new.principal)} were erased; to set new ones, add --after-erasure"
        )
    if json:
        print_json(answer)
    else:
        print(printable(f"Set the names of {new.principal}.") if answer.changed else "Nothing changed.")


@names_app.command("list")
def list_names(
    name: LedgerArgument,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the display names and aliases."""
    with connect(url, token, data_dir) as client:
        pages = list(client.ledger(name).pages("names", NameList))
    whole = NameList([each for page in pages for each in page.names], None, pages[-1].missing)
    if json:
        print_json(whole)
    else:
        rows = ((each.principal, each.name, ", ".join(each.aliases)) for each in whole.names)
        print_table(("principal", "name", "aliases"), rows)
    if whole.missing:
        warn(f"{_missing(whole.missing)}; `acl-ledger names restore` brings them back")


@names_app.command("backup")
def back_up(
    name: LedgerArgument,
    file: FileArgument,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Write the names to a file, since no mirror holds them. Write it again after an erasure."""
    with connect(url, token, data_dir) as client:
        pages = list(client.ledger(name).pages("names/backup", NameBackup))
    missing = pages[-1].missing
    if missing and file.exists():
        raise Unavailable(f"{_missing(missing)}, so {file} is left as it is; restore it, or name a new file")
    backup = NameBackup([each for page in pages for each in page.names], missing=missing)
    replace_durably(file, msgspec.json.encode(backup) + b"\n", mode=0o600)
    print(printable(f"Wrote the names of {_principals(len(backup.names))} to {file}."))
    if missing:
        warn(_missing(missing))


@names_app.command("restore")
def restore_names(
    name: LedgerArgument,
    file: FileArgument,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Bring back a backup's names, but none that was erased or replaced. Exit with 1 if some stay missing."""
    backup = decode(file.read_bytes(), msgspec.json.Decoder(NameBackup), "FILE")
    with connect(url, token, data_dir) as client:
        ledger = client.ledger(name)
        answers = [
            ledger.request("POST", "names/backup", NamesRestored, body=NameBackup(some), repeatable=True)
            for some in in_requests(backup.names) or [[]]
        ]
    restored = sum(answer.restored for answer in answers)
    print(
        f"Restored the names of {_principals(restored)}, "
        f"and left out {len(backup.names) - restored:,} that the log does not commit to."
    )
    if answers[-1].missing:
        warn(_missing(answers[-1].missing))
        raise typer.Exit(EXIT_NO)


@app.command(cls=LookingUpCommand, rich_help_panel=HelpSection.MAINTENANCE)
def erase(
    name: LedgerArgument,
    principal: Annotated[str, typer.Argument(metavar="PRINCIPAL", help="An id, a name or an alias.")],
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Erase a person's display name and aliases for good. Their id, their access and the log stay."""
    with connect(url, token, data_dir) as client:
        body = NewErasure(as_user(principal))
        erasure = client.ledger(name).request("POST", "names/erasures", Erasure, body=body, repeatable=True)
    if json:
        print_json(erasure)
    else:
        print(printable(f"Erased the names of {erasure.principal}, at position {erasure.position}."))
    if erasure.name_in_log:
        warn(f"an event in the log has named {quoted(erasure.principal)} too, and that cannot be erased")


def _principals(count: int) -> str:
    return counted(count, "principal")


def _missing(count: int) -> str:
    return f"the names of {_principals(count)} are missing"
