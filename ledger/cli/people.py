"""`members` and `groups`: who belongs to what, now or in the past."""

import sys
from collections.abc import Iterable
from typing import Annotated

import msgspec
import typer
from msgspec.structs import replace

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.late import KnownAtFlag, remark_on
from ledger.cli.remote import AtFlag, LedgerArgument, TokenFlag, UrlFlag, as_user, connect, point
from ledger.cli.terminal import print_json, print_table
from ledger.model.points import Point
from ledger.wire.people import Memberships

EffectiveFlag = Annotated[bool, typer.Option("--effective", help="Also through groups within groups.")]


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def members(
    name: LedgerArgument,
    group: Annotated[str, typer.Argument(metavar="GROUP", help="group:NAME or just NAME; role:NAME.")],
    effective: EffectiveFlag = False,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the members of a group or a role."""
    when = point("--at", at)
    group = group if ":" in group else f"group:{group}"
    query = {"group": group, "effective": effective, "at": when, "known_at": known_at}
    with connect(url, token, data_dir) as client:
        _print(client.ledger(name).pages("members", Memberships, query), "member", when, json)


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def groups(
    name: LedgerArgument,
    member: Annotated[str, typer.Argument(metavar="MEMBER", help="user:NAME or just NAME; group:NAME.")],
    effective: EffectiveFlag = False,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the groups and roles of a user or a group."""
    when = point("--at", at)
    query = {"member": as_user(member), "effective": effective, "at": when, "known_at": known_at}
    with connect(url, token, data_dir) as client:
        _print(client.ledger(name).pages("groups", Memberships, query), "group", when, json)


def _print(pages: Iterable[Memberships], column: str, when: Point | None, json: bool) -> None:
    first, *rest = pages
    found = [each for page in (first, *rest) for each in page.memberships]
    if json:
        print_json(replace(first, memberships=found, next=None))
    elif any(each.expires_at for each in found):
        timed = (
            (getattr(each, column), each.via or "", each.position, msgspec.to_builtins(each.expires_at) or "")
            for each in found
        )
        print_table((column, "via", "entry", "until"), timed)
    elif found:
        rows = ((getattr(each, column), each.via or "", each.position) for each in found)
        print_table((column, "via", "entry"), rows)
    else:
        print(f"No {column}s.", file=sys.stderr)
    remark_on(first, {"--at": when})
