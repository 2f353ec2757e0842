"""`verify --ledger`: through a running service, or straight in its database."""

from pathlib import Path

import typer

from ledger.cli.app import run
from ledger.cli.database import reach_database, uses_database
from ledger.cli.remote import connect
from ledger.cli.terminal import progress_callback
from ledger.model.errors import Tampered
from ledger.model.names import check_ledger_name
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.note import Verifier
from ledger.service.datadir import DataDir
from ledger.service.integrity.trust import (
    Reporter,
    open_since,
    require_passed,
    trust_anchors,
    verify_through_service,
)
from ledger.wire.verification import Progress, Verification


def verify_live(
    context: typer.Context,
    name: str,
    *,
    key: Verifier | None,
    since: bytes | None,
    mirror: Path | None,
    url: str | None,
    token: str | None,
    data_dir: DataDir,
    database: str | None,
) -> Verification:
    """Verify a ledger where the flags say, and show the progress. One that fails raises `Tampered`."""
    check_ledger_name("ledger", name)
    with progress_callback() as show:

        def report(progress: Progress) -> None:
            show(progress.subject, progress.done, progress.total)

        if uses_database(context, data_dir, database=database, url=url, token=token):
            key, known = trust_anchors(data_dir, name, key)
            result = run(
                _in_database(data_dir, database, name=name, key=key, known=known, since=since, report=report)
            )
            return require_passed(result, key, mirror)
        with connect(url, token, data_dir.path) as client:
            return verify_through_service(client, name, key, since, report, mirror=mirror)


async def _in_database(
    data_dir: DataDir,
    url: str | None,
    *,
    name: str,
    key: Verifier,
    known: list[Checkpoint],
    since: bytes | None,
    report: Reporter,
) -> Verification:
    from ledger.service.integrity.verification import learn_keys, verify_ledger
    from ledger.store.database import Database

    async with reach_database(data_dir, url) as urls, await Database.open(urls.service) as db:
        if since is not None:
            try:
                earlier = open_since(since, key)
            except Tampered:  # An earlier key may have signed it.
                await learn_keys(db, name, key)
                earlier = open_since(since, key)
            known = [*known, earlier]
        return await verify_ledger(db, name, key, known, report)
