"""The projector as a process. It has the public half of the key, and a login that cannot append."""

from ledger.proofs.note import Verifier
from ledger.store.database import Database
from ledger.store.schema import require_current
from projections.runner import run_projector

CONNECTIONS = 5


async def project(database: str, verifier: Verifier) -> None:
    async with await Database.open(database, max_size=CONNECTIONS) as db:
        async with db.connection() as connection:
            await require_current(connection)
        await run_projector(db, verifier)
