"""The keys to one ledger's names: sharing them between nodes, and destroying them after an erasure.

An erased row lingers in PostgreSQL's heap and WAL, and on replicas. It becomes unreadable for good once the
other rows have been encrypted under the next key, and the old one is gone from the database and from every
node's data directory.
"""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

from ledger.model.errors import Tampered, Unavailable
from ledger.model.naming import Namings
from ledger.proofs.sealed_names import NameKey, Unsealer
from ledger.service.live_ledger import LiveLedger
from ledger.store import log, sealed_names
from ledger.store.database import Connection, Database
from ledger.store.files import locked, replace_durably

logger = logging.getLogger(__name__)


class NameKeys:
    """One ledger's keys, in the database and in this node's file.

    There is usually one. A second is made if a name is set while no running node has the first.
    """

    def __init__(self, ledger: LiveLedger, db: Database, folder: Path) -> None:
        self._ledger = ledger
        self._db = db
        self._path = folder / ledger.name

    @property
    def _namings(self) -> Namings:
        return self._ledger.state.namings

    async def unsealer(self, connection: Connection) -> Unsealer:
        return Unsealer(await self._all(connection), self._namings.erasures)

    async def present(self, connection: Connection) -> NameKey:
        """The key to seal with. Call it under the ledger's lock, after `renew` with `create`."""
        generation = self._namings.erasures
        keys = [
            key.advanced(generation) for key in await self._all(connection) if key.generation <= generation
        ]
        if not keys:
            raise Unavailable(f"ledger {self._ledger.name}: the key to its names has just been lost")
        return min(keys)

    async def renew(self, *, create: bool = False) -> None:
        """Leave the database and this node with each other's keys, and with none from before an erasure.

        It can be repeated, by any node. A crash leaves the old key in place, and so shows what is left to do.
        """
        name = self._ledger.name
        generation = self._namings.erasures
        own = self._read_file()
        async with self._db.connection() as connection:
            shared = await sealed_names.read_keys(connection, name)
            is_done = shared == own and all(key.generation == generation for key in own)
            if is_done and (own or not create):
                return
            await connection.execute("BEGIN")
            await sealed_names.lock_keys(connection)
            shared = await sealed_names.read_keys(connection, name)
            if any(key.generation > generation for key in shared):
                return  # This node has yet to read of an erasure, and comes back then.
            known = {key for key in shared | own if key.generation <= generation}
            if create and not known:
                known = {NameKey.generate(generation)}
            current = {key.advanced(generation) for key in known}
            if current != known:
                await self._reseal(connection, Unsealer(known, generation), min(current))
            if current != shared:
                await sealed_names.replace_keys(connection, name, current)
            await log.confirm(connection)  # A standby must have the new rows before their old key goes.
        if current != own:
            await asyncio.to_thread(self._write_file, current, generation)

    async def _all(self, connection: Connection) -> set[NameKey]:
        own = self._read_file()  # First, since a key leaves the file only once its successor is shared.
        return own | await sealed_names.read_keys(connection, self._ledger.name)

    async def _reseal(self, connection: Connection, unsealer: Unsealer, key: NameKey) -> None:
        """Carry over to `key` the names that the log vouches for. All others become unreadable."""
        name = self._ledger.name
        async for rows in sealed_names.read_all(connection, name):
            older = [row for row in rows if row.generation < key.generation]
            kept = []
            for row in older:
                with suppress(Tampered):
                    if names := unsealer.open(row, self._namings.commitment(row.principal)):
                        kept.append(key.seal(names, row.position))
            await sealed_names.save(connection, name, kept)
            erased = [row.principal for row in older if self._namings.is_erased(row.principal)]
            await sealed_names.delete(connection, name, erased)

    def _read_file(self) -> set[NameKey]:
        try:
            lines = (line.split() for line in self._path.read_text().splitlines())
            keys = {NameKey(int(generation), bytes.fromhex(secret)) for generation, secret in lines}
        except FileNotFoundError:
            return set()
        except ValueError:
            logger.error("%s is damaged, and the database's keys take its place", self._path)
            return set()
        return {key for key in keys if key.is_well_formed}

    def _write_file(self, keys: set[NameKey], generation: int) -> None:
        """Add keys to the file, and advance those in it. Workers may come here in any order."""
        self._path.parent.mkdir(mode=0o700, exist_ok=True)
        with locked(self._path.parent / ".lock"):
            kept = sorted({key.advanced(generation) for key in keys | self._read_file()})
            text = "".join(f"{key.generation} {key.secret.hex()}\n" for key in kept)
            replace_durably(self._path, text.encode(), mode=0o600)
