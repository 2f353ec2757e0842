"""A projector for the length of one command, so that `rebuild` finishes even if no other is at work."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from ledger.model.errors import Tampered
from ledger.model.names import SYSTEM_LEDGER
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Verifier
from ledger.service.datadir import DataDir, read_signing_key
from ledger.service.lifecycle import in_background
from ledger.store import log
from ledger.store.database import Database
from projections.engine.runner import run_projector


@asynccontextmanager
async def temporary_projector(db: Database, data_dir: DataDir) -> AsyncIterator[None]:
    """Run a projector during the block, if the data directory has the key that signed this database's log."""
    key = await _matching_key(db, data_dir)
    async with nullcontext() if key is None else in_background(run_projector(db, key)):
        yield


async def _matching_key(db: Database, data_dir: DataDir) -> Verifier | None:
    async with db.connection() as connection:
        heads = await log.read_heads(connection, [SYSTEM_LEDGER])
    if not data_dir.signing_key.exists() or SYSTEM_LEDGER not in heads:
        return None
    key = read_signing_key(data_dir).verifier
    _, checkpoint = heads[SYSTEM_LEDGER]
    try:
        open_checkpoint(checkpoint, ledger_key(key, SYSTEM_LEDGER))
    except Tampered:  # The key of another installation would stop every projection.
        return None
    return key
