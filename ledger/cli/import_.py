"""`import`: events from files, and dumps of other systems."""

import gc
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, progress_callback, warn
from ledger.importing.options import Covers, DateOrder, Format
from ledger.model.errors import Invalid

if TYPE_CHECKING:
    from ledger.importing.summary import ImportResult

_RETRY_SECONDS = 30


@app.command("import", rich_help_panel=HelpSection.EVENTS)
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
    check: Annotated[
        bool, typer.Option("--check", help="As --dry-run, and exit with 1 if the ledger differs.")
    ] = False,
    covers: Annotated[
        Covers | None,
        typer.Option(
            "--covers",
            case_sensitive=False,
            help="What a dump speaks for: all, the ACLs and groups that are listed, or only its own rows.",
        ),
    ] = None,
    mapping: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="OLD=NEW",
            help="A table's HEADING=FIELD, or FIELD:VALUE=NEW. Repeat it. The first error proposes them.",
        ),
    ] = None,
    create_missing: Annotated[
        bool,
        typer.Option("--create-missing", help="Create each resource that a grant names and none creates."),
    ] = False,
    no_names: Annotated[
        bool, typer.Option("--no-names", help="Leave out people's display names and aliases.")
    ] = False,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Neither use nor keep a copy of a large ledger's state.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Log each line of a pipe as it arrives, until the pipe closes.")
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
    """Log events from files, or what differs in tables of permissions or a dump of another system.

    The whole input is checked first. Run again, or after an interruption, it logs nothing twice.
    """
    from ledger.importing import import_files
    from ledger.importing.diagnostics import SourceLocation
    from ledger.importing.input.dates import detect_date_order, parse_date
    from ledger.importing.input.mapping import split_pairs
    from ledger.model.zones import parse_zone

    dry_run = dry_run or check
    zone = parse_zone(timezone)
    if follow:
        from ledger.importing.follow import FeedFollower
        from ledger.importing.input.pipes import arriving_lines

        if len(paths) > 1 or check or prune or covers or taken_at or mapping or create_missing:
            raise Invalid("takes one pipe, and none of the flags for dumps and tables", field="--follow")
        with connect(url, token, data_dir, _RETRY_SECONDS) as client:
            follower = FeedFollower(
                client.ledger(ledger),
                report=lambda result: _print_result(result, as_json),
                alert=warn,
                format=format,
                dry_run=dry_run,
                timezone=zone,
                date_order=date_order,
                names=not no_names,
            )
            follower.run(arriving_lines(paths[0], encoding))
        if count := follower.set_aside:
            raise Invalid(f"{count:,} {'line was' if count == 1 else 'lines were'} set aside")
        return

    gc.set_threshold(20_000, 20, 20)  # By default, it would walk the same lasting objects over and over.
    dump_time = None
    if taken_at is not None:
        order = date_order or detect_date_order("time", [(SourceLocation("--taken-at"), taken_at)])
        dump_time = parse_date("--taken-at", taken_at, zone, order)

    with connect(url, token, data_dir, _RETRY_SECONDS) as client, progress_callback() as progress:
        result = import_files(
            client.ledger(ledger),
            *paths,
            format=format,
            dry_run=dry_run,
            prune=prune,
            covers=covers,
            taken_at=dump_time,
            timezone=zone,
            date_order=date_order,
            encoding=encoding,
            mapping=split_pairs(mapping or ()),
            create_missing=create_missing,
            names=not no_names,
            cache_dir=None if no_cache else _cache_dir(),
            progress=progress,
        )

    _print_result(result, as_json)
    if check and result.summary.has_drift:
        raise typer.Exit(EXIT_NO)


def _cache_dir() -> Path | None:
    """The user's folder for caches, by the XDG convention. An account may have no home, and so none."""
    top = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return top / "acl-ledger" / "import" if top.is_absolute() else None


def _print_result(result: "ImportResult", as_json: bool) -> None:
    if result.summary.dry_run and not as_json:
        for event in result.events:
            print_json(event)
    for warning in result.summary.warnings:
        warn(warning)
    if as_json:
        print_json(result.summary)
    else:
        print(result.summary, flush=True)
