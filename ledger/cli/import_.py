"""`import`: events from files, and dumps of other systems."""

import gc
import sys
from typing import Annotated

import typer

from ledger.cli.app import DataDirFlag, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, printable, progress_bar
from ledger.importing.options import DateOrder, Format

_RETRY_SECONDS = 30


@app.command("import")
def import_(
    ledger: LedgerArgument,
    paths: Annotated[
        list[str],
        typer.Argument(metavar="FILE", help="Files, folders or archives; - is standard input."),
    ],
    format: Annotated[
        Format | None, typer.Option("--format", case_sensitive=False, help="[default: detected]")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the events that would be logged, and log nothing.")
    ] = False,
    prune: Annotated[
        bool, typer.Option("--prune", help="Delete what a dump lacks, in the places that it covers.")
    ] = False,
    taken_at: Annotated[
        str | None, typer.Option("--taken-at", metavar="TIME", help="When a dump was made. [default: now]")
    ] = None,
    timezone: Annotated[
        str, typer.Option("--timezone", metavar="ZONE", help="The zone of times that have no offset.")
    ] = "UTC",
    date_order: Annotated[
        DateOrder | None,
        typer.Option(
            "--date-order", case_sensitive=False, help="How to read 01/02/2026. [default: detected]"
        ),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option("--encoding", metavar="NAME", help="Such as cp1251. [default: detected]")
    ] = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Log events from files, or what differs in a dump of another system.

    The whole input is checked first. Run again, or after an interruption, it logs nothing twice.
    """
    from ledger.importing.context import ImportContext
    from ledger.importing.detect import Input
    from ledger.importing.diagnostics import SourceLocation
    from ledger.importing.dry_run import DryRun
    from ledger.importing.input.dates import order_of, parse_date, parse_zone
    from ledger.importing.input.files import files_at
    from ledger.importing.pipeline import ImportSummary, describe, plan, send
    from ledger.rules import rule_set

    gc.disable()  # The collector would only walk millions of lasting objects, over and over.
    zone, time = parse_zone(timezone), None
    if taken_at is not None:
        order = date_order or order_of("time", [(SourceLocation("--taken-at"), taken_at)])
        time = parse_date("--taken-at", taken_at, zone, order)
    files = [file for path in paths for file in files_at(path)]

    with connect(url, token, data_dir, _RETRY_SECONDS) as client:
        remote = client.ledger(ledger)
        info = describe(remote)
        trial_run = DryRun(rule_set(info.rules, info.rights), info.mode) if info else DryRun()
        context = ImportContext(
            trial_run.state, trial_run.logged, trial_run.words, encoding, zone, date_order, prune, time
        )
        source = Input("standard input" if paths[0] == "-" else paths[0], files, format, context)
        counts = ImportSummary(source.format, dry_run)
        with progress_bar() as bar:
            steps = plan(remote, info, source, trial_run, bar, exact=dry_run)
            counts.repeated = trial_run.repeats
            for found, result in steps if dry_run else send(remote, [found for found, _ in steps], bar):
                counts.add(found, result, info.size if info else 0, context.diagnostics)

    if dry_run and not as_json:
        for found, _ in steps:
            print_json(found.event)
    counts.warnings = context.diagnostics.warnings()
    for warning in counts.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if as_json:
        print_json(counts)
    else:
        print(counts)
