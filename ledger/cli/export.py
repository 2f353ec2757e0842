"""`export`: history, `who` and the reports, for scripts, spreadsheets and a SIEM."""

import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TextIO

import msgspec
import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.flags import remark_if_ignored
from ledger.cli.labels import labels
from ledger.cli.late import KnownAtFlag, LateFlag, remarking
from ledger.cli.lookup import LookingUpCommand
from ledger.cli.remote import AtFlag, LedgerArgument, TokenFlag, UrlFlag, connect, moment, point
from ledger.cli.terminal import printable, printable_json
from ledger.exporting.columns import COLUMNS
from ledger.exporting.name_columns import NameColumns
from ledger.exporting.ocsf import as_ocsf
from ledger.exporting.spreadsheet import csv_line, csv_records
from ledger.model.errors import Invalid
from ledger.wire.audit import Holdings, PublicResources, UnmanagedResources
from ledger.wire.history import Events, Item
from ledger.wire.ledgers import LedgerInfo
from ledger.wire.names import MAX_PRINCIPALS
from ledger.wire.questions import Who

if TYPE_CHECKING:
    from ledger.client import Ledger


class _Listing(NamedTuple):
    """One thing that can be exported: its route, the flags that it takes, and its columns in CSV."""

    route: str
    page: type[Any]
    field: str  # The page's field that holds the items.
    flags: str
    columns: tuple[str, ...]


_LISTINGS = {
    "history": _Listing(
        route="events",
        page=Events,
        field="events",
        flags="resource subtree principal actor type outcome since until after late",
        columns=COLUMNS,
    ),
    "who": _Listing(
        route="who",
        page=Who,
        field="users",
        flags="resource action at",
        columns=("resource", "action", "user", "open_to", "position"),
    ),
    "holdings": _Listing(
        route="report/holdings",
        page=Holdings,
        field="holdings",
        flags="under action principal at",
        columns=("resource", "user", "actions", "route"),
    ),
    "public": _Listing(
        route="report/public",
        page=PublicResources,
        field="public",
        flags="under action at",
        columns=("resource", "open_to", "actions"),
    ),
    "unmanaged": _Listing(
        route="report/unmanaged",
        page=UnmanagedResources,
        field="unmanaged",
        flags="under at",
        columns=("resource", "kind", "owner"),
    ),
    "violations": _Listing(
        route="report/violations", page=Events, field="events", flags="under since at", columns=COLUMNS
    ),
}


def _flag(name: str, metavar: str, help: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, help=help)


@app.command(cls=LookingUpCommand, rich_help_panel=HelpSection.EVENTS)
def export(
    ledger: LedgerArgument,
    what: Annotated[
        Literal["history", "who", "holdings", "public", "unmanaged", "violations"], typer.Argument()
    ] = "history",
    format: Annotated[
        Literal["jsonl", "csv", "ocsf"] | None,
        typer.Option("--format", case_sensitive=False, help="[default: csv for a .csv file, else jsonl]"),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="[default: standard output]")
    ] = None,
    resource: Annotated[str | None, _flag("resource", "ID", "history, who: this resource.")] = None,
    subtree: Annotated[str | None, _flag("subtree", "ID", "history: this resource and all below.")] = None,
    under: Annotated[str | None, _flag("under", "ID", "Reports: this resource and all below.")] = None,
    action: Annotated[str | None, _flag("action", "ACTION", "who, holdings, public: this action.")] = None,
    principal: Annotated[str | None, _flag("principal", "NAME", "history, holdings: this principal.")] = None,
    actor: Annotated[str | None, _flag("actor", "NAME", "history: this actor's events.")] = None,
    type: Annotated[str | None, _flag("type", "TYPE", "history: events of this type.")] = None,
    outcome: Annotated[str | None, _flag("outcome", "WORD", "history: applied, flagged or refused.")] = None,
    since: Annotated[str | None, _flag("since", "TIME", "history, violations: from this time.")] = None,
    until: Annotated[str | None, _flag("until", "TIME", "history: up to this time.")] = None,
    after: Annotated[int | None, _flag("after", "POSITION", "history: after this entry.")] = None,
    late: LateFlag = False,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    json: JsonFlag = False,
) -> None:
    """Write the history, `who` or a report as JSON Lines or CSV, or events as OCSF 1.8.0."""
    when = point("--at", at)
    query: dict[str, object] = {
        "resource": resource,
        "subtree": subtree,
        "under": under,
        "action": action,
        "principal": principal,
        "actor": actor,
        "type": type,
        "outcome": outcome,
        "after": after,
        "late": late or None,
        "at": when,
        "since": moment("--since", since, start=True),
        "until": moment("--until", until),
    }
    query = {flag: value for flag, value in query.items() if value is not None}
    listing = _LISTINGS[what]
    if misplaced := sorted(query.keys() - listing.flags.split()):
        raise Invalid(
            f"does not go with {what}, which takes --{listing.flags.replace(' ', ', --')}",
            field=f"--{misplaced[0]}",
        )
    if format == "ocsf" and listing.page is not Events:
        raise Invalid("OCSF describes events, so it goes with history and violations", field="--format")
    if format is None and output is not None and output.suffix.lower() == ".csv":
        format = "csv"
    remark_if_ignored("--json", json, applies=format != "csv", to="formats other than CSV")

    with connect(url, token, data_dir) as client, remarking(client.ledger(ledger), {"--at": when}) as remote:
        info = remote.info()
        restate = what == "history" and info.mode == "record"
        items = _items(remote, listing, query | {"known_at": known_at, "restate": restate or None})
        items = chain(list(islice(items, 1)), items)  # If the service says no, nothing has been written.
        with _open_output(output) as file:
            lines = _lines(info, items, listing.columns, format)
            if file.isatty():
                lines = (printable(line.rstrip("\r\n")) + "\n" for line in lines)
            file.writelines(lines)


def _items(remote: "Ledger", listing: _Listing, query: dict[str, object]) -> Iterator[Any]:
    if listing.page is not Who:
        for page in remote.pages(listing.route, listing.page, query):
            yield from getattr(page, listing.field)
        return
    question = {"resource": query.get("resource"), "action": query.setdefault("action", "read")}
    for page in remote.pages(listing.route, Who, query):
        # What is open to all has a row even if the ledger knows no user.
        for user in page.users or ([""] if page.open_to else []):
            yield question | {"user": user or None, "open_to": page.open_to, "position": page.position}


def _lines(
    info: LedgerInfo, items: Iterable[Any], columns: tuple[str, ...], format: str | None
) -> Iterator[str]:
    if format == "csv":
        has_names = columns is not COLUMNS and labels().has_names()  # Events are for `import` to read again.
        return _csv_with_names(columns, items) if has_names else csv_records(columns, items)
    records = _as_ocsf(info, items) if format == "ocsf" else items
    return (printable_json(record) + "\n" for record in records)


def _csv_with_names(columns: tuple[str, ...], items: Iterable[Any]) -> Iterator[str]:
    names: dict[str, str] = {}
    extended = NameColumns(columns, names.get)
    yield csv_line(extended.header)
    rows = ([*map(msgspec.to_builtins(item).get, columns)] for item in items)
    while some := list(islice(rows, MAX_PRINCIPALS)):
        names.clear()
        names.update(labels().names(chain.from_iterable(some)))
        yield from map(csv_line, map(extended.extend, some))


def _as_ocsf(info: LedgerInfo, items: Iterable[Item]) -> Iterator[object]:
    from ledger.rules import rule_set

    rights = rule_set(info.rules, info.rights).vocabulary.rights
    levels = rights.names if rights.ladder else ()
    return (as_ocsf(info.name, item, info.mode, levels) for item in items)


@contextmanager
def _open_output(path: Path | None) -> Iterator[TextIO]:
    """Open the output as UTF-8, whatever the locale.

    A file appears only when it is whole, so none is ever cut silently.
    """
    if path is None or str(path) == "-" or (path.exists() and not path.is_file()):
        target = sys.stdout.fileno() if path is None or str(path) == "-" else path
        with open(target, "w", encoding="utf-8", newline="", closefd=isinstance(target, Path)) as file:
            yield file
        return
    path = path.resolve()
    unfinished = path.with_name(f"{path.name}.part")
    try:
        with unfinished.open("w", encoding="utf-8", newline="") as file:
            if path.exists():
                shutil.copymode(path, unfinished)
            yield file
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
