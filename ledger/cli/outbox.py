"""`relay`, and the `outbox` commands that set up and look after what it delivers."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app, run
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, find_service, shown_time
from ledger.cli.serve import LogFormatFlag, LogLevelFlag, begin_logging
from ledger.cli.terminal import print_json, print_table
from ledger.daemon.signals import until_signalled
from ledger.model.errors import Invalid
from ledger.model.events import MAX_POSITION

if TYPE_CHECKING:
    from ledger.outbox.table import Backlog, Outbox, SetAsideEvent

_T = TypeVar("_T")

outbox_app = typer.Typer(
    help="Set up and look after an application's outbox.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(outbox_app, name="outbox", rich_help_panel=HelpSection.EVENTS)

OutboxFlag = Annotated[
    str,
    typer.Option("--outbox", metavar="URL", help="The application's PostgreSQL. Safer as ACL_LEDGER_OUTBOX."),
]
_SUMMARY = "{delivered:,} delivered, of which {refused:,} refused; {set_aside:,} set aside."
_NUMBERS = typer.Argument(metavar="NUMBER...", min=1, max=MAX_POSITION, help="As `outbox status` gives them.")


@app.command(rich_help_panel=HelpSection.EVENTS)
def relay(
    name: LedgerArgument,
    outbox: OutboxFlag,
    once: Annotated[
        bool, typer.Option("--once", help="Stop when no event waits, with status 1 if any is set aside.")
    ] = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    log_format: LogFormatFlag = None,
    log_level: LogLevelFlag = "info",
) -> None:
    """Deliver the events of an application's outbox to a ledger, each once and in order."""
    from ledger.client import AsyncClient
    from ledger.outbox.relay import Relay
    from ledger.outbox.table import Outbox

    begin_logging(log_format, log_level, "relay")
    service = find_service(url, token, data_dir)

    async def deliver() -> int:
        async with AsyncClient(*service, retry_seconds=5) as client, Outbox(outbox) as opened:
            relay = Relay(opened, client.ledger(name))
            await (relay.drain() if once else relay.run())
            print(_SUMMARY.format_map(relay.counts))
            return await relay.report_set_aside()

    if not once:
        run(until_signalled(deliver()))
    elif run(deliver()):
        raise typer.Exit(EXIT_NO)


@outbox_app.command()
def sql() -> None:
    """Print the SQL that makes the outbox, for a migration of your own."""
    from ledger.outbox.table import outbox_sql

    print(outbox_sql(), end="")


@outbox_app.command()
def install(outbox: OutboxFlag) -> None:
    """Make the outbox in the application's database, unless it is there."""
    _in_outbox(outbox, lambda opened: opened.install())
    print("The outbox is installed. In a transaction, call acl_outbox.emit(LEDGER, EVENT).")


@outbox_app.command()
def status(outbox: OutboxFlag, json: JsonFlag = False) -> None:
    """Count the events that wait, and show those that are set aside. Exit with 1 if any is."""

    async def read(opened: "Outbox") -> tuple[list["Backlog"], list["SetAsideEvent"]]:
        return await opened.backlogs(), await opened.set_aside_events()

    backlogs, set_aside = _in_outbox(outbox, read)
    if json:
        print_json({"ledgers": backlogs, "set_aside": set_aside})
    else:
        print_table(("ledger", "waiting", "since", "set aside", "last sent"), map(_backlog_row, backlogs))
        if set_aside:
            print()
            print_table(("number", "ledger", "committed", "error", "event"), map(_set_aside_row, set_aside))
    if set_aside:
        raise typer.Exit(EXIT_NO)


@outbox_app.command()
def retry(
    outbox: OutboxFlag,
    numbers: Annotated[list[int] | None, _NUMBERS] = None,
    event: Annotated[
        str | None, typer.Option(metavar="JSON", help="The corrected event, to send in place of one.")
    ] = None,
) -> None:
    """Have the relay send events that are set aside again: by default, all. Each keeps its time."""
    from ledger.model.validation import validate
    from ledger.outbox.relay import parse_event

    if event is not None:
        if len(numbers or ()) != 1:
            raise Invalid("corrects one event, so give exactly one number", field="--event")
        validate(parse_event(event))
    count = _in_outbox(outbox, lambda opened: opened.retry(numbers or None, event))
    print(f"{count:,} put back for the relay.")


@outbox_app.command()
def discard(outbox: OutboxFlag, numbers: Annotated[list[int], _NUMBERS]) -> None:
    """Delete events that are set aside. The ledger will never have them."""
    count = _in_outbox(outbox, lambda opened: opened.discard(numbers))
    print(f"{count:,} discarded.")


def _in_outbox(url: str, work: Callable[["Outbox"], Awaitable[_T]]) -> _T:
    from ledger.outbox.table import Outbox

    async def connected() -> _T:
        async with Outbox(url) as opened:
            return await work(opened)

    return run(connected())


def _backlog_row(backlog: "Backlog") -> tuple[object, ...]:
    since = backlog.waiting_since and shown_time(backlog.waiting_since)
    last_sent = shown_time(backlog.last_sent_at) if backlog.last_sent_at else "never"
    return backlog.ledger, backlog.waiting, since, backlog.set_aside, last_sent


def _set_aside_row(each: "SetAsideEvent") -> tuple[object, ...]:
    return each.number, each.ledger, shown_time(each.committed_at), each.error, bytes(each.event).decode()
