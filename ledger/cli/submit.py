"""`submit`: send events as they are, in one transaction."""

from typing import Annotated

import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, print_table, warn
from ledger.model.events import Event, subject_of, type_of
from ledger.wire.ledgers import Result, Results


@app.command(rich_help_panel=HelpSection.EVENTS)
def submit(
    name: LedgerArgument,
    source: Annotated[
        str,
        typer.Argument(metavar="FILE", help="JSON or JSON Lines: a file, - for standard input, or the text."),
    ] = "-",
    atomic: Annotated[
        bool, typer.Option("--atomic", help="If any event is refused, refuse them all.")
    ] = False,
    vkey: Annotated[
        str | None, typer.Option(metavar="KEY", help="Ask for receipts, and verify them with this key.")
    ] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Submit events, and exit with 1 if any is refused. For CSV or over 10,000 events, use `import`."""
    from ledger.importing.submitted import read_events

    with connect(url, token, data_dir) as client:
        ledger = client.ledger(name, vkey=vkey)
        events, is_batch = read_events(source)
        results = ledger.submit_batch(events, atomic=atomic) if is_batch else [ledger.submit(events[0])]
    if json:
        print_json(Results(results) if is_batch else results[0])
    else:
        print_results(events, results)
    if any(result.outcome == "refused" for result in results):
        raise typer.Exit(EXIT_NO)


def print_results(events: list[Event], results: list[Result]) -> None:
    print_table(("position", "outcome", "type", "about", "why"), map(_row, events, results))
    for result in results:
        for warning in result.warnings:
            warn(f"position {result.position}: {warning.text}")


def _row(event: Event, result: Result) -> tuple[object, ...]:
    why = ": ".join(filter(None, (result.reason, result.detail)))
    return result.position, result.outcome + ", late" * result.late, type_of(event), subject_of(event), why
