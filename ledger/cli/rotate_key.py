"""The `rotate-key` command."""

from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.app import (
    EXIT_NO,
    DatabaseFlag,
    DataDirFlag,
    HelpSection,
    JsonFlag,
    app,
    data_dir_or_default,
    run,
)
from ledger.cli.terminal import print_json, print_table, printable
from ledger.service.datadir import DataDir, read_signing_key

if TYPE_CHECKING:
    from ledger.service.keys.rotation import Rotation


@app.command("rotate-key", rich_help_panel=HelpSection.MAINTENANCE)
def rotate_key_command(
    stolen: Annotated[
        bool, typer.Option("--stolen", help="Send the new key to no node. You copy signing.key to each.")
    ] = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="NODE", help="A node that is gone, and is sent no more keys.")
    ] = None,
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Replace the signing key, while the nodes run. The first vkey goes on verifying everything.

    If it is interrupted, run it again. The exit status is 1 if a ledger could not be handed over.
    """
    local = data_dir_or_default(data_dir)
    rotation = run(_rotate(local, database, stolen=stolen, without=without or []))
    if as_json:
        print_json(rotation)
    else:
        _print(rotation, local)
    if any(each.error for each in rotation.ledgers):
        raise typer.Exit(EXIT_NO)


def _print(rotation: "Rotation", data_dir: DataDir) -> None:
    if rotation.resumed:
        print("This finishes a rotation that was interrupted.")
    print_table(
        ("ledger", "old key ends at", "new vkey"),
        ((e.ledger, "-" if e.last_size is None else e.last_size, e.vkey) for e in rotation.ledgers),
    )
    lines = [
        *(f"Not handed over: {each.ledger}: {each.error}" for each in rotation.ledgers if each.error),
        f"Key {rotation.key_number} is in {data_dir.signing_key}.",
        "Back it up, and give witnesses the new vkeys.",
        *(f"The node {node} picks it up by itself." for node in rotation.sent_to),
        *(f"The node {node} appends nothing until it has that file." for node in rotation.not_sent_to),
    ]
    print("\n".join(map(printable, lines)))


async def _rotate(data_dir: DataDir, database: str | None, *, stolen: bool, without: list[str]) -> "Rotation":
    from ledger.cli.database import reach_database
    from ledger.daemon.preflight import require_signed_by
    from ledger.service.keys.rotation import rotate_key
    from ledger.store.database import Database

    key = read_signing_key(data_dir).verifier
    async with reach_database(data_dir, database) as urls, await Database.open(urls.service) as db:
        await require_signed_by(db, key, field="database")
        return await rotate_key(db, data_dir, stolen=stolen, without=without)
