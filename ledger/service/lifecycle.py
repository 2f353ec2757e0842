"""Starting and stopping a node on a migrated database."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any

from ledger.model.errors import Invalid, LedgerError
from ledger.model.names import SYSTEM_LEDGER
from ledger.proofs.note import Signer
from ledger.service import expiring, registry
from ledger.service.datadir import DataDir, Heads, read_signing_key, write_secret_once
from ledger.service.keys import rotation
from ledger.service.naming.directory import has_names
from ledger.service.service import Service
from ledger.store import log
from ledger.store.database import Database
from ledger.store.files import own_folder

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.25


@asynccontextmanager
async def running_service(
    db: Database,
    data_dir: DataDir,
    replica: Database | None = None,
    *,
    name: str | None = None,
    worker: int = 0,
    roll_db: Database | None = None,
) -> AsyncIterator[Service]:
    """Run a service that has loaded every ledger. A damaged one does not stop it: readiness tells of that.

    The roll call knows the node by `name` and `worker`. With a pool of its own, it is not held up by
    requests that wait for a server that has fallen silent.
    """
    signer = await load_or_create_signing_key(db, data_dir)
    roll_db = roll_db or db
    name = name or node_name(data_dir)
    async with AsyncExitStack() as stack:
        states = stack.enter_context(own_folder(data_dir.states, "worker"))
        service = Service(db, signer, data_dir, replica, states)

        async def poll(doing: str, work: Callable[[], Awaitable[None]]) -> None:
            await stack.enter_async_context(in_background(_repeat(doing, work)))

        stack.push_async_callback(service.roll_call.leave, roll_db)
        await service.roll_call.join(roll_db, name, worker)
        await poll("call the roll", partial(service.roll_call.call, roll_db))
        stack.push_async_callback(service.drain)
        await service.resume()
        await service.loader.load()
        service.divergences.read_files()
        await registry.bootstrap(service)
        await service.upgrade.check(db, name)
        await poll("look for the earlier release", partial(service.upgrade.check, db, name))
        with suppress(LedgerError, OSError):  # The poll says why.
            await rotation.keep_up(service, name)
        await poll("keep up with the signing key", partial(rotation.keep_up, service, name))
        service.start_correcting()
        await poll("follow the log", service.loader.follow)  # For streams and cached reads.
        await poll("log what is known against the projections", service.divergences.share)
        await poll("end the access that has expired", partial(expiring.end_unasked, service))
        await poll("keep the keys to names", lambda: service.directories.keep_up(service.ledgers(has_names)))
        await poll("flush the recorded heads", partial(_flush, service.heads))
        yield service


def node_name(data_dir: DataDir) -> str:
    return f"{socket.gethostname()}:{data_dir.path}".encode(errors="replace").decode()


async def load_or_create_signing_key(db: Database, data_dir: DataDir) -> Signer:
    """Return the installation's key, and make one if the database is empty.

    A new key could sign nothing valid for a log that has begun.
    """
    path = data_dir.signing_key
    async with db.connection() as connection:
        begun = await log.read_heads(connection, [SYSTEM_LEDGER])
    if path.exists():
        return read_signing_key(data_dir)
    if begun:
        raise Invalid(f"the database has a log already, so copy its signing key to {path}", field="data-dir")
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_secret_once(path, Signer.generate(f"acl-ledger/{secrets.token_hex(8)}").text())
    return read_signing_key(data_dir)  # Another node's key may have got there first.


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


async def _flush(heads: Heads) -> None:
    if heads.unflushed:
        await asyncio.to_thread(heads.flush)


async def _repeat(doing: str, work: Callable[[], Awaitable[None]]) -> None:
    """Do `work` several times a second, and log when it starts and stops failing."""
    failing = False
    while True:
        await asyncio.sleep(POLL_SECONDS - time.monotonic() % POLL_SECONDS + 0.002)  # All wake together.
        try:
            await work()
        except Exception as error:
            if not failing:
                logger.warning("cannot %s: %s", doing, error, exc_info=not isinstance(error, LedgerError))
            failing = True
        else:
            if failing:
                logger.info("can %s again", doing)
            failing = False
