"""The `restore` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.app import DatabaseFlag, DataDirFlag, HelpSection, JsonFlag, app, data_dir_or_default, run
from ledger.cli.terminal import print_json, print_table, printable, progress_callback
from ledger.cli.verify import failing_on_damage
from ledger.service.datadir import DataDir, read_signing_key

if TYPE_CHECKING:
    from ledger.service.integrity.restore import RestoreReport


@app.command("restore", rich_help_panel=HelpSection.INTEGRITY)
def restore_command(
    directories: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Mirrors, or folders of them. One is the system ledger's."),
    ],
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="Go on though the mirrors are known to lack entries.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Fill an empty database from mirrors. The data directory must hold the present signing.key.

    If it is interrupted, run it again.
    """
    with failing_on_damage(as_json):
        report = run(_restore(directories, data_dir_or_default(data_dir), database, accept_loss))
    if as_json:
        print_json(report)
        return
    print_table(
        ("ledger", "size", "added"), ((each.ledger, each.size, each.added) for each in report.ledgers)
    )
    for loss in report.losses:
        print(f"Lost: {printable(loss)}.")
    if report.losses:
        print("A token or a permission that was revoked after its mirror was taken is in force again.")
    elif report.compared:
        print("The mirrors hold every entry that this node has seen signed.")
    else:
        print("This data directory has no record of how far the logs went, so it cannot tell whether")
        print("the mirrors are up to date. Whatever was revoked after them is in force again.")


async def _restore(
    directories: list[Path], data_dir: DataDir, url: str | None, accept_loss: bool
) -> "RestoreReport":
    from ledger.cli.database import reach_database
    from ledger.service.integrity.restore import open_mirrors, restore
    from ledger.store.database import Database
    from ledger.store.migrate import migrate

    signer = read_signing_key(data_dir)
    with open_mirrors(directories, signer.verifier) as mirrors, progress_callback() as progress:
        async with reach_database(data_dir, url, create=True) as urls:
            await migrate(urls.admin, urls.roles)
            async with await Database.open(urls.service) as db:
                return await restore(
                    db, signer, data_dir, mirrors, accept_loss=accept_loss, progress=progress
                )
