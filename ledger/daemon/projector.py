"""The projector as a process. It is given the public half of the key, and a login that need not append."""

from pathlib import Path

from ledger.daemon.memory import release_large_blocks_on_free
from ledger.daemon.preflight import require_signed_by
from ledger.model.errors import Invalid
from ledger.proofs.keys import installation_key
from ledger.proofs.note import Verifier
from ledger.service.datadir import DataDir, read_signing_key
from ledger.store.database import Database
from ledger.store.embedded.supervisor import running_postgres
from ledger.store.schema import require_current
from projections.engine.runner import run_projector

CONNECTIONS = 4  # It polls on one more.


async def run_projector_process(database: str, key: Verifier, states: Path) -> None:
    """Keep the projections up to date, until cancelled."""
    release_large_blocks_on_free()
    async with await Database.open(database, max_size=CONNECTIONS) as db:
        async with db.connection() as connection:
            await require_current(connection)
        await require_signed_by(db, key, field="database")
        await run_projector(db, key, states=states)


async def run_standalone_projector(data_dir: DataDir, database: str | None, vkey: str | None) -> None:
    """Run the projector of the `project` command. The data directory gives what is not named."""
    key = read_signing_key(data_dir).verifier if vkey is None else installation_key(Verifier.parse(vkey))
    if database is None:
        if (urls := running_postgres(data_dir.postgres)) is None:
            raise Invalid(
                f"is missing, and no `serve` runs an embedded one in {data_dir.path}", field="database"
            )
        database = urls.projector
    await run_projector_process(database, key, data_dir.states)
