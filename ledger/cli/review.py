"""`review`: opening an access review, deciding its items, signing it off, and carrying out its revokes."""

import sys
from typing import Annotated

import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.lookup import LookingUpCommand
from ledger.cli.remote import AtFlag, LedgerArgument, TokenFlag, UrlFlag, as_user, connect, point, shown_time
from ledger.cli.terminal import print_json, print_table, printable, remark, warn
from ledger.exporting.review_items import ITEM_COLUMNS, item_cells, reach_in_words
from ledger.exporting.spreadsheet import csv_lines
from ledger.model.errors import Invalid
from ledger.model.events import ItemKind, KeepOrRevoke
from ledger.wire.reviews import ItemFilter, Review, ReviewItem, ReviewItems, Reviews, Showing

review_app = typer.Typer(
    help="Review access, item by item, and sign off.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(review_app, name="review", rich_help_panel=HelpSection.AUDIT)

NumberArgument = Annotated[int, typer.Argument(metavar="REVIEW", min=1, help="The review's number.")]
ItemsArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[ITEM]...", help="Ids from `review items`.")
]
NoteFlag = Annotated[str | None, typer.Option("--note", metavar="TEXT", help="Why. It can never be erased.")]
ShowFlag = Annotated[Showing, typer.Option("--show", help="Only these items.")]
KindFlag = Annotated[ItemKind | None, typer.Option("--item-kind", help="Only items of this kind.")]
TextFlag = Annotated[
    str, typer.Option("--containing", metavar="TEXT", help="Only with this in an id or a name.")
]
SeenFlag = Annotated[
    int | None,
    typer.Option("--seen", metavar="POSITION", min=0, help="The review's last entry that you saw."),
]


@review_app.command("open", cls=LookingUpCommand)
def open_review(
    ledger: LedgerArgument,
    title: Annotated[str, typer.Argument(metavar="NAME", help="Such as 'Finance, Q3'.")],
    under: Annotated[
        str | None, typer.Option("--under", metavar="ID", help="This folder. [default: the whole ledger]")
    ] = None,
    at: AtFlag = None,
    reviewers: Annotated[
        list[str] | None,
        typer.Option("--reviewer", metavar="USER", help="May decide it with their own token. Repeat it."),
    ] = None,
    note: NoteFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Open a review of a folder or of the ledger, at a fixed position."""
    with connect(url, token, data_dir) as client:
        review = client.ledger(ledger).open_review(
            title, under=under, at=point("--at", at), reviewers=map(as_user, reviewers or ()), note=note
        )
    _report(review, json, f"Opened review {review.number} at position {review.at}.")


@review_app.command("list")
def list_reviews(
    ledger: LedgerArgument,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the reviews with their totals, newest first."""
    with connect(url, token, data_dir) as client:
        reviews = list(client.ledger(ledger).reviews())
    if json:
        print_json(Reviews(reviews, None))
    else:
        header = (
            "review",
            "title",
            "under",
            "at",
            "items",
            "undecided",
            "revoked",
            "outstanding",
            "signed off",
        )
        print_table(header, map(_review_row, reviews))


@review_app.command("items", cls=LookingUpCommand)
def list_items(
    ledger: LedgerArgument,
    number: NumberArgument,
    show: ShowFlag = "all",
    item_kind: KindFlag = None,
    text: TextFlag = "",
    csv: Annotated[bool, typer.Option("--csv", help="Print every field as CSV.")] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List a review's items, the most powerful first."""
    query = {"show": show, "kind": item_kind, "text": text}
    with connect(url, token, data_dir) as client:
        pages = list(client.ledger(ledger).pages(f"reviews/{number}/items", ReviewItems, query))
    items = [item for page in pages for item in page.items]
    review, pending = pages[0].review, any(page.pending for page in pages)
    if json:
        print_json(ReviewItems(review, items, len(items), None, pending=pending))
    elif csv:
        lines = csv_lines(ITEM_COLUMNS, map(item_cells, items))
        sys.stdout.writelines(
            (printable(line.rstrip()) + "\n" for line in lines) if sys.stdout.isatty() else lines
        )
    else:
        header = "item", "principal", "holds", "resource", "reach", "granted by", "on", "decision", "remarks"
        print_table(header, map(_item_row, items))
        remark(f"{_totals(review)} Its last entry is {review.last_entry}.")
    if pending:
        warn("late entries are still being worked in, so how the items stand today may change")


@review_app.command()
def decide(
    ledger: LedgerArgument,
    number: NumberArgument,
    decision: Annotated[KeepOrRevoke, typer.Argument()],
    items: ItemsArgument = None,
    rest: Annotated[
        bool, typer.Option("--rest", help="Every undecided item that passes the filters.")
    ] = False,
    show: ShowFlag = "all",
    item_kind: KindFlag = None,
    text: TextFlag = "",
    note: NoteFlag = None,
    seen: SeenFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Keep or revoke items. It changes no access. To overrule another reviewer, give --seen."""
    wanted = ItemFilter(show, item_kind, text)
    if bool(items) == rest or (items and wanted != ItemFilter()):
        raise Invalid("give either the ids of items, or --rest with any filters", field="ITEM")
    with connect(url, token, data_dir) as client:
        answer = client.ledger(ledger).decide(number, decision, items or wanted, note=note, seen=seen or 0)
    if json:
        print_json(answer)
    else:
        print(f"Decided to {decision} {answer.decided:,}. {_totals(answer.review)}")


@review_app.command("sign-off")
def sign_off(
    ledger: LedgerArgument,
    number: NumberArgument,
    note: NoteFlag = None,
    seen: SeenFlag = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Sign off a review in which every item is decided. Its decisions are final from then on."""
    with connect(url, token, data_dir) as client:
        review = client.ledger(ledger).sign_off(number, note=note, seen=seen)
    _report(review, json, f"Signed off review {number}, at position {review.last_entry}.")


@review_app.command("carry-out", cls=LookingUpCommand)
def carry_out(
    ledger: LedgerArgument,
    number: NumberArgument,
    items: ItemsArgument = None,
    actor: Annotated[
        str | None,
        typer.Option("--actor", metavar="USER", help="Who acts. [default: the token's user, or system]"),
    ] = None,
    new_owner: Annotated[
        str | None, typer.Option("--new-owner", metavar="USER", help="Who gets what was owned.")
    ] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """In enforce mode, take revoked items away: these, or all. Exit with 1 if any of them still stands."""
    with connect(url, token, data_dir) as client:
        done = client.ledger(ledger).carry_out(
            number, items or None, actor=actor and as_user(actor), new_owner=new_owner and as_user(new_owner)
        )
    if json:
        print_json({"revocations": done})
    else:
        rows = ((each.principal, each.kind, each.resource, each.failure or "taken away") for each in done)
        print_table(("principal", "holds", "resource", "result"), rows)
    if any(each.failure for each in done):
        raise typer.Exit(EXIT_NO)


def _report(review: Review, json: bool, done: str) -> None:
    if json:
        print_json(review)
    else:
        print(f"{done} {_totals(review)}")


def _totals(review: Review) -> str:
    totals = review.totals
    return (
        f"Items: {totals.items:,}, of which {totals.undecided:,} undecided, {totals.kept:,} kept and "
        f"{totals.revoked:,} revoked ({totals.outstanding:,} outstanding)."
    )


def _review_row(review: Review) -> tuple[object, ...]:
    totals, signed = review.totals, review.signed_off
    return (
        *(review.number, review.name, review.under or "(everything)", review.at),
        *(totals.items, totals.undecided, totals.revoked, totals.outstanding),
        signed and f"{shown_time(signed.recorded_at)} by {signed.by}",
    )


def _item_row(item: ReviewItem) -> tuple[object, ...]:
    made, granted = item.decision, item.granted
    remarks = {
        "unchanged": item.unchanged,
        "revoked last time": item.last_decision == "revoke",
        f"until {item.expires_at and shown_time(item.expires_at)}": item.expires_at,
        f"{item.today} since": item.today != "same",
    }
    return (
        *(
            item.id,
            item.principal,
            ",".join(item.rights) or item.kind,
            item.resource,
            reach_in_words(item.reach),
        ),
        *(granted.by, shown_time(granted.granted_at)[:10] + " or earlier" * granted.from_dump),
        made and f"{made.decision} ({made.by})",
        ", ".join(words for words, applies in remarks.items() if applies),
    )
