"""`recover-token`: a new admin token for whoever holds the signing key."""

from ledger.cli.app import DatabaseFlag, DataDirFlag, HelpSection, JsonFlag, app, data_dir_or_default, run
from ledger.cli.terminal import print_json, printable
from ledger.service.datadir import DataDir


@app.command(rich_help_panel=HelpSection.MAINTENANCE)
def recover_token(
    data_dir: DataDirFlag = None, database: DatabaseFlag = None, as_json: JsonFlag = False
) -> None:
    """Write a new admin token to DATA_DIR/admin.token. It needs the signing key, and is logged."""
    local = data_dir_or_default(data_dir)
    token_id = run(_recover(local, database))
    file = local.admin_token
    if as_json:
        print_json({"id": token_id, "file": str(file)})
    else:
        print(f"The admin token {token_id} is in {printable(str(file))}.")
        print("Earlier tokens still work: see `acl-ledger token list`, and revoke any that may have leaked.")


async def _recover(data_dir: DataDir, database: str | None) -> str:
    from ledger.cli.database import reach_database
    from ledger.daemon.preflight import require_signed_by
    from ledger.service.access.recovery import recover_admin_token
    from ledger.service.datadir import read_signing_key
    from ledger.store.database import Database

    signer = read_signing_key(data_dir)
    async with reach_database(data_dir, database) as urls, await Database.open(urls.service) as db:
        await require_signed_by(db, signer.verifier, field="database")
        return await recover_admin_token(db, signer, data_dir)
