"""`spans`, `diff` and `preview`: when someone had access, what changed, and what would."""

from operator import itemgetter
from typing import Annotated

import typer
from msgspec.structs import replace

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.late import KnownAtFlag, exact, remark_on
from ledger.cli.questions import (
    ActionArgument,
    ChildKindFlag,
    PrincipalArgument,
    ResourceArgument,
    remark_on_kind,
)
from ledger.cli.remote import (
    LedgerArgument,
    TokenFlag,
    UrlFlag,
    as_user,
    connect,
    point,
    shown_time,
    starting_point,
)
from ledger.cli.submit import print_results
from ledger.cli.terminal import print_json, print_table, printable
from ledger.model.names import quoted
from ledger.wire.audit import Cause, Diff, Exposure, Spans, add_page
from ledger.wire.questions import OPENNESS

UnderFlag = Annotated[
    str | None, typer.Option("--under", metavar="RESOURCE", help="Only this resource and all below it.")
]
PrincipalFlag = Annotated[str | None, typer.Option("--principal", metavar="USER", help="Only this user.")]


@app.command(rich_help_panel=HelpSection.AUDIT)
def spans(
    name: LedgerArgument,
    principal: PrincipalArgument,
    action: ActionArgument,
    resource: ResourceArgument,
    kind: ChildKindFlag = None,
    known_at: KnownAtFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Show each period in which a user could do this, and the entries that opened and closed it."""
    remark_on_kind(action, kind)
    query = {"principal": as_user(principal), "action": action, "resource": resource, "kind": kind}
    with connect(url, token, data_dir) as client:
        pages = list(client.ledger(name).pages("spans", Spans, query | {"known_at": known_at}))
    remark_on(pages[0], {})
    periods = [span for page in pages for span in page.spans]
    if json:
        print_json(replace(pages[0], spans=periods, next=None))
    elif not periods:
        print("Never." if pages[0].existed else printable(f"Never: {quoted(resource)} has never existed."))
    else:
        rows = (
            _span_row(word, position, cause)
            for span in periods
            for word, position, cause in (
                ("opened", span.from_, span.opened),
                ("closed", span.to, span.closed),
            )
            if cause is not None
        )
        print_table(("access", "position", "time", "what happened"), rows)
        if periods[-1].to is None:
            print("It is still open.")


@app.command(rich_help_panel=HelpSection.AUDIT)
def diff(
    name: LedgerArgument,
    from_: Annotated[
        str, typer.Option("--from", metavar="WHEN", help="A position, a time, or a date (its start, in UTC).")
    ],
    action: ActionArgument = "read",
    to: Annotated[
        str | None,
        typer.Option("--to", metavar="WHEN", help="The same, but a date means its end. [default: now]"),
    ] = None,
    known_at: KnownAtFlag = None,
    under: UnderFlag = None,
    principal: PrincipalFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List who gained and who lost an action between two points."""
    start = starting_point("--from", from_)
    stop = point("--to", to)
    user = principal and as_user(principal)
    with connect(url, token, data_dir) as client:
        whole, *rest = client.ledger(name).diff(
            action, start, stop, under=under, principal=user, known_at=known_at
        )
    remark_on(whole, {"--from": start, "--to": stop})
    for page in rest:
        add_page(whole, page)
    if json:
        print_json(whole)
    elif whole.restated:  # The positions are those of the log, which may tell another story.
        end = "the present" if stop is None else exact(stop)
        _print_diff(whole, action, f"from {exact(start)} to {end}, as known at position {whole.known_at}")
    else:
        _print_diff(whole, action, f"from position {whole.from_} to {whole.to}")


@app.command(rich_help_panel=HelpSection.AUDIT)
def preview(
    name: LedgerArgument,
    source: Annotated[str, typer.Argument(metavar="FILE", help="Events, as `submit` takes them.")] = "-",
    action: Annotated[
        str, typer.Option("--action", metavar="ACTION", help="The action to compare.")
    ] = "read",
    atomic: Annotated[
        bool, typer.Option("--atomic", help="If any event is refused, refuse them all.")
    ] = False,
    under: UnderFlag = None,
    principal: PrincipalFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Show what events would do, and log nothing. Exit with 1 if any would be refused."""
    from ledger.importing.submitted import read_events

    with connect(url, token, data_dir) as client:
        events, _ = read_events(source)
        user = principal and as_user(principal)
        previewed = client.ledger(name).preview(events, action, atomic=atomic, under=under, principal=user)
    remark_on(previewed, {})
    if json:
        print_json(previewed)
    else:
        print_results(events, previewed.results)
        print()
        _print_diff(previewed.diff, action, "if submitted now. Nothing was logged")
    if any(result.outcome == "refused" for result in previewed.results):
        raise typer.Exit(EXIT_NO)


def _span_row(word: str, position: int | None, cause: Cause) -> tuple[object, ...]:
    marks = ("flagged" * cause.flagged, "late" * cause.late, cause.note)
    remarks = "".join(f" [{mark}]" for mark in marks if mark)
    return word, position, shown_time(cause.effective_at), (cause.text or "(hidden)") + remarks


def _print_diff(changes: Diff, action: str, when: str) -> None:
    rows = [_exposure_row(each) for each in changes.public]
    rows += ((each.resource, "gained", each.user) for each in changes.gained)
    rows += ((each.resource, "lost", each.user) for each in changes.lost)
    if rows:
        print_table(("resource", "change", "who"), sorted(rows, key=itemgetter(0)))
    print(printable(f"{action}: {len(changes.gained):,} gained and {len(changes.lost):,} lost, {when}."))


def _exposure_row(each: Exposure) -> tuple[str, str, str]:
    if OPENNESS[each.after] > OPENNESS[each.before]:
        return each.resource, "opened", f"to {each.after}"
    return each.resource, "closed", f"to {each.before}" + (f", but not to {each.after}" if each.after else "")
