"""Starting and stopping a node on a migrated database."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from ledger.model.errors import Invalid
from ledger.model.names import SYSTEM_LEDGER
from ledger.proofs.note import Signer
from ledger.service import registry
from ledger.service.datadir import DataDir, write_secret_once
from ledger.service.service import Service
from ledger.store import log
from ledger.store.database import Database


@asynccontextmanager
async def running_service(
    db: Database, data_dir: DataDir, replica: Database | None = None
) -> AsyncIterator[Service]:
    """A service that has loaded every ledger. A damaged one does not stop it: readiness tells of that."""
    service = Service(db, await signing_key(db, data_dir), data_dir, replica)
    await service.load()
    await registry.bootstrap(service)
    try:
        async with in_background(service.keep_up()):
            yield service
    finally:
        await service.drain()


async def signing_key(db: Database, data_dir: DataDir) -> Signer:
    """The installation's key. One is made only for an empty database: another could sign nothing valid."""
    path = data_dir.signing_key
    async with db.connection() as connection:
        begun = await log.read_heads(connection, [SYSTEM_LEDGER])
    if path.exists():
        return Signer.parse(path.read_text().strip())
    if begun:
        raise Invalid(f"data-dir: the database has a log already, so copy its signing key to {path}")
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return Signer.parse(write_secret_once(path, Signer.generate(f"acl-ledger/{secrets.token_hex(8)}").text()))


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `work` for the length of the block. If it has failed by then, so does the block."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()
