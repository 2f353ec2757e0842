"""`hand-over`: give all that someone owns to someone else."""

import sys
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.app import EXIT_NO, DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, as_user, connect
from ledger.cli.terminal import print_json, print_table, printable, warn
from ledger.model.errors import Invalid, NotFound
from ledger.model.events import OwnerChanged
from ledger.model.names import SYSTEM, check_actor, check_owner, quoted
from ledger.wire.audit import Preview
from ledger.wire.ledgers import Result

if TYPE_CHECKING:
    from ledger.client import Ledger

BATCH_EVENTS = 500


@app.command("hand-over", rich_help_panel=HelpSection.EVENTS)
def hand_over(
    name: LedgerArgument,
    leaver: Annotated[str, typer.Argument(metavar="FROM", help="The owner: user:NAME or just NAME.")],
    heir: Annotated[str, typer.Argument(metavar="TO", help="The new owner.")],
    actor: Annotated[str, typer.Option("--actor", metavar="USER", help="In whose name it is done.")] = SYSTEM,
    note: Annotated[str | None, typer.Option("--note", metavar="TEXT", help="Why, for each entry.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the outcomes, and log nothing.")] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Give all that someone owns to someone else, and exit with 1 if anything is refused.

    If it is interrupted, run it again: it goes on with what is left.
    """
    leaver, heir, actor = map(as_user, (leaver, heir, actor))
    check_owner("FROM", leaver)
    check_owner("TO", heir)
    check_actor("--actor", actor)
    if heir == leaver:
        raise Invalid("is the same as FROM", field="TO")
    with connect(url, token, data_dir) as client:
        ledger = client.ledger(name)
        if not _is_known(ledger, leaver):
            raise NotFound(f"there is no {quoted(leaver)}", field="FROM")
        if not _is_known(ledger, heir):
            warn(f"{quoted(heir)} is new to this ledger, or has been deleted")
        owned = ledger.owned(leaver)
        changes = (
            OwnerChanged(actor=actor, resource=each.resource, owner=heir, note=note, if_version=each.version)
            for each in owned
        )
        rows = [(id, result.outcome, result.detail) for id, result in _send(ledger, changes, dry_run)]
    refused = sum(outcome == "refused" for _, outcome, _ in rows)
    if json:
        print_json([{"resource": id, "outcome": outcome, "detail": detail} for id, outcome, detail in rows])
    elif rows:
        print_table(("resource", "outcome", "why"), ((id, outcome, why or "") for id, outcome, why in rows))
    verb = "Would hand" if dry_run else "Handed"
    print(printable(f"{verb} over {len(rows) - refused:,} of {len(rows):,} to {heir}."), file=sys.stderr)
    if refused:
        raise typer.Exit(EXIT_NO)


def _is_known(ledger: "Ledger", principal: str) -> bool:
    try:
        ledger.acl(principal)
    except NotFound:
        return False
    return True


def _send(ledger: "Ledger", changes: Iterator[OwnerChanged], dry_run: bool) -> Iterator[tuple[str, Result]]:
    while batch := list(islice(changes, BATCH_EVENTS)):
        if dry_run:  # Only the results are wanted, so the diff is kept as short as can be.
            body = {"events": batch, "action": "read"}
            results = ledger.request("POST", "preview", Preview, {"limit": 1}, body).results
        else:
            results = ledger.submit_batch(batch)
        yield from zip((each.resource for each in batch), results, strict=True)
