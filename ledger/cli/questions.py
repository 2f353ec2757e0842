"""`check`, `who`, `what` and `acl`: who may do what, now or in the past."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Annotated

import typer
from msgspec.structs import replace

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.deadlines import over_time
from ledger.cli.flags import remark_if_ignored
from ledger.cli.labels import labels
from ledger.cli.late import KnownAtFlag, remark_on, remarking
from ledger.cli.remote import AtFlag, LedgerArgument, TokenFlag, UrlFlag, as_user, connect, point, shown_time
from ledger.cli.terminal import print_json, print_table, printable
from ledger.wire.questions import Decision, Step, What, Who

PrincipalArgument = Annotated[
    str, typer.Argument(metavar="PRINCIPAL", help="user:NAME or just NAME; anonymous; system.")
]
ActionArgument = Annotated[
    str, typer.Argument(metavar="ACTION", help="Such as read, update, share or delete; or a right.")
]
ResourceArgument = Annotated[str, typer.Argument(metavar="RESOURCE", help="The resource's id.")]
ChildKindFlag = Annotated[
    str | None, typer.Option("--kind", metavar="KIND", help="For the action create: the kind of the child.")
]

_OPEN_TO = {
    "everyone": "everyone (anyone at all, signed in or not)",
    "authenticated": "authenticated (any user, also one whom the ledger has never seen)",
}


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def check(
    name: LedgerArgument,
    principal: PrincipalArgument,
    action: ActionArgument,
    resource: ResourceArgument,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    explain: Annotated[bool, typer.Option("--explain", help="Show the steps that decided.")] = False,
    kind: ChildKindFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """May this user do this? Exit with 0 if so, else with 1."""
    remark_on_kind(action, kind)
    query = {"principal": as_user(principal), "action": action, "resource": resource, "kind": kind}
    when = point("--at", at)
    with connect(url, token, data_dir) as client:
        ask = partial(client.ledger(name).request, "GET", "check", Decision)
        viewpoint = {"at": when, "known_at": known_at}
        decision = ask(query | viewpoint | {"explain": explain})
        if not explain and not all(each.near for each in decision.unknown):
            # A check that is to be explained takes the time to look further for near names.
            decision = replace(ask(query | viewpoint | {"explain": True}), because=None)
    remark_on(decision, {"--at": when})
    print_decision(decision, json)


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def who(
    name: LedgerArgument,
    action: ActionArgument,
    resource: ResourceArgument,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    kind: ChildKindFlag = None,
    names: Annotated[
        bool, typer.Option("--names", help="Show names beside ids. [default: on a terminal]")
    ] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the users who may do this to a resource."""
    remark_on_kind(action, kind)
    when = point("--at", at)
    query = {"action": action, "resource": resource, "kind": kind, "at": when, "known_at": known_at}
    with connect(url, token, data_dir) as client:
        pages = list(client.ledger(name).pages("who", Who, query))
    users = [user for page in pages for user in page.users]
    print_who(replace(pages[0], users=users, next=None), json, with_names=names)
    remark_on(pages[0], {"--at": when})


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def what(
    name: LedgerArgument,
    principal: PrincipalArgument,
    action: ActionArgument = "read",
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    under: Annotated[
        str | None, typer.Option(metavar="RESOURCE", help="Only this resource and all below it.")
    ] = None,
    kind: Annotated[str | None, typer.Option("--kind", metavar="KIND", help="Only this kind.")] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the resources to which a user may do this."""
    query = {"principal": as_user(principal), "action": action, "under": under, "kind": kind}
    when = point("--at", at)
    with connect(url, token, data_dir) as client, remarking(client.ledger(name), {"--at": when}) as ledger:
        pages = ledger.pages("what", What, query | {"at": when, "known_at": known_at})
        if json:
            all_pages = list(pages)
            resources = [id for page in all_pages for id in page.resources]
            print_json(replace(all_pages[0], resources=resources, next=None))
        else:
            print_lines((id for page in pages for id in page.resources), "Nothing.")


@app.command(rich_help_panel=HelpSection.QUESTIONS)
def acl(
    name: LedgerArgument,
    resource: ResourceArgument,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Show a resource and its own rows. `who` also counts what it inherits."""
    when = point("--at", at)
    with connect(url, token, data_dir) as client:
        answer = client.ledger(name).acl(resource, at=when, known_at=known_at)
    remark_on(answer, {"--at": when})
    if json:
        print_json(answer)
        return
    for field in ("resource", "kind", "name", "parent", "owner", "inherit", "status", "version"):
        if (value := getattr(answer, field)) is not None:
            shown = ("yes" if value else "no") if isinstance(value, bool) else value
            print(printable(f"{field:<10}{shown}"))
    print()
    if any(row.expires_at for row in answer.acl):
        print_table(("principal", "allow", "deny", "until"), over_time(answer.acl))
    elif answer.acl:
        rows = ((row.principal, ", ".join(row.allow), ", ".join(row.deny)) for row in answer.acl)
        print_table(("principal", "allow", "deny"), rows)
    else:
        print("It has no rows of its own.")


def remark_on_kind(action: str, kind: str | None) -> None:
    remark_if_ignored("--kind", kind, applies=action == "create", to="the action create")


def print_decision(decision: Decision, json: bool) -> None:
    """Print a decision. A denial ends the command, with its exit status."""
    if json:
        print_json(decision)
    else:
        print("allowed" if decision.allowed else "denied")
        if steps := decision.because:
            _print_steps(steps)
    if not decision.allowed:
        raise typer.Exit(EXIT_NO)


def _print_steps(steps: list[Step]) -> None:
    if not any(step.actor for step in steps):
        print_table(("entry", "because"), ((step.position, step.text) for step in steps))
        return
    rows = (
        (
            step.position,
            shown_time(step.effective_at) if step.effective_at else "",
            step.actor or "",
            step.text,
        )
        for step in steps
    )
    print_table(("entry", "time", "by", "because"), rows)


def print_who(who: Who, json: bool, *, with_names: bool = False) -> None:
    if json:
        print_json(who)
    else:
        names = labels().names(who.users) if with_names or sys.stdout.isatty() else {}
        users = [f"{user}  {names[user]}" if user in names else user for user in who.users]
        print_lines([_OPEN_TO[who.open_to], *users] if who.open_to else users, "No one may.")


def print_lines(lines: Iterable[str], if_none: str) -> None:
    """Print one item a line, so that the list can be piped."""
    line = None
    for line in lines:
        print(printable(line))
    if line is None:
        print(if_none, file=sys.stderr)
