"""The `history` command."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Annotated, Any, Literal

import msgspec
import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.labels import labels
from ledger.cli.late import KnownAtFlag, LateFlag, remark_on
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, as_user, connect, moment, shown_time
from ledger.cli.terminal import print_json, printable, printable_json
from ledger.exporting.sentences import sentence
from ledger.exporting.times import happened_at
from ledger.model.errors import Invalid
from ledger.model.events import Mode
from ledger.wire.history import Events, Item, RestatedVerdict
from ledger.wire.questions import Dated

_LINE = "{:>8}  {:<20}  {:<7}  {:<19}  {}"  # Of fixed widths, so that lines can be printed as they come.
_MAX_PAGE_ITEMS = 1000


def _flag(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@app.command(rich_help_panel=HelpSection.AUDIT)
def history(
    name: LedgerArgument,
    resource: Annotated[str | None, _flag("ID", "What named it, or reached it from above.")] = None,
    subtree: Annotated[str | None, _flag("ID", "The same for it and all that lay below it then.")] = None,
    principal: Annotated[str | None, _flag("ID", "What named this principal, not as the actor.")] = None,
    actor: Annotated[str | None, _flag("ID", "What this actor did, or tried to do.")] = None,
    type: Annotated[str | None, _flag("WORD", "Such as permission.granted.")] = None,
    outcome: Annotated[str | None, _flag("WORD", "applied, flagged or refused.")] = None,
    since: Annotated[str | None, _flag("WHEN", "A time, or a date (its start, in UTC).")] = None,
    until: Annotated[str | None, _flag("WHEN", "A time, or a date (its end, in UTC).")] = None,
    after: Annotated[int | None, _flag("POSITION", "Only later entries.")] = None,
    event_id: Annotated[str | None, _flag("ID", "The event that was sent with this id.")] = None,
    client: Annotated[str | None, _flag("NAME", "What the token with this name or id sent.")] = None,
    context: Annotated[str | None, _flag("TEXT", "A key, a value or KEY=VALUE in its context.")] = None,
    no_edits: Annotated[bool, typer.Option("--no-edits", help="Leave out resource.updated.")] = False,
    late: LateFlag = False,
    known_at: KnownAtFlag = None,
    order: Annotated[Literal["asc", "desc"], typer.Option(help="Oldest or newest first.")] = "asc",
    limit: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Only the first N; with --follow, the last N.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Go on with new entries as they come.")] = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """What happened, as sentences. --json prints one document, or with --follow a line for each entry."""
    if follow and order == "desc":
        raise Invalid("new entries come last, so --follow needs asc", field="--order")
    if follow and known_at is not None:
        raise Invalid("ends the list, so it does not go with --follow", field="--known-at")
    filters: Any = {
        "resource": resource,
        "subtree": subtree,
        "principal": principal and as_user(principal),
        "actor": actor and as_user(actor),
        "type": type,
        "outcome": outcome,
        "since": moment("--since", since, start=True),
        "until": moment("--until", until),
        "late": late or None,
        "edits": False if no_edits else None,
        "event_id": event_id,
        "client": client,
        "context": context,
    }
    from_the_end = follow and limit is not None
    query = filters | {
        "after": after,
        "known_at": known_at,
        "order": "desc" if from_the_end else order,
        "limit": _MAX_PAGE_ITEMS if limit is None else max(1, min(limit, _MAX_PAGE_ITEMS)),
    }
    with connect(url, token, data_dir) as service:
        basis = Dated()
        ledger = service.ledger(name).noting(basis)
        mode = ledger.info().mode
        pages = iter(ledger.pages("events", Events, query | {"restate": mode == "record" or None}))
        first = next(pages)

        def new_entries() -> Iterator[Item]:
            remark_on(basis, {})
            yield from ledger.stream(after=max(first.position, after or 0), **filters)

        def logged_entries() -> Iterator[Item]:
            for page in chain([first], pages):
                labels().of_items([] if as_json else page.events)  # One request, and not one for each line.
                yield from page.events

        items: Iterable[Item] = islice(logged_entries(), limit)
        if from_the_end:
            items = reversed(list(items))
        if follow:
            items = chain(items, new_entries())
        if not as_json:
            _print_lines(items, mode)
        elif follow:
            for item in items:
                print_json(item)
        else:
            _print_document(items, first.position, basis)
    remark_on(basis, {})


def _print_lines(items: Iterable[Item], mode: Mode) -> None:
    print(_LINE.format("POSITION", "TIME", "OUTCOME", "TYPE", "WHAT"), flush=True)
    for item in items:
        time = shown_time(happened_at(item, mode))
        verdict = item.restated
        restated = verdict and ", ".join(filter(None, (f"restated as {verdict.outcome}", _why(verdict))))
        remarks = ("late" * item.late, _why(item), restated, item.note)
        what = sentence(item, names=labels().of_items([item])) + "".join(
            f" [{remark}]" for remark in remarks if remark
        )
        print(printable(_LINE.format(item.position, time, item.outcome, item.type, what)), flush=True)


def _why(verdict: Item | RestatedVerdict) -> str:
    return ": ".join(filter(None, (verdict.reason, verdict.detail))) if verdict.reason else ""


def _print_document(items: Iterable[Item], position: int, basis: Dated) -> None:
    """Print one JSON document a piece at a time, since a history may be larger than memory."""
    print('{"events":[', end="")
    for index, item in enumerate(items):
        print("," * (index > 0) + printable_json(item), end="")
    rest = {"next": None, "position": position, **msgspec.to_builtins(basis)}
    print("]," + msgspec.json.encode(rest).decode().removeprefix("{"))
