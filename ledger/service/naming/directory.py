"""The names that a node holds in memory. It shows none that the log does not vouch for at that moment."""

import asyncio
import logging
import time
from collections.abc import Iterable
from pathlib import Path

from ledger.model.errors import LedgerError, Tampered
from ledger.model.names import quoted
from ledger.model.naming import Namings
from ledger.proofs.sealed_names import SealedNames, Unsealer
from ledger.service.live_ledger import LiveLedger
from ledger.service.naming.keys import NameKeys
from ledger.store import sealed_names
from ledger.store.database import Database
from ledger.turns import in_turns, paced
from ledger.wire.names import SaltedNames

logger = logging.getLogger(__name__)

RETRY_SECONDS = 2.0  # For missing names, which another node may restore.
RENEW_SECONDS = 10.0  # A crash of the database empties its table of keys.


class Directory:
    """One ledger's names. `missing` has the principals whose names the last `load` could not get."""

    def __init__(self, ledger: LiveLedger, db: Database, key_folder: Path) -> None:
        self.keys = NameKeys(ledger, db, key_folder)
        self.missing: set[str] = set()
        self._ledger = ledger
        self._db = db
        self._held: dict[str, tuple[str, SaltedNames]] = {}  # Each after its commitment.
        self._loading = asyncio.Lock()
        self._loaded_version = 0
        self._retry_at = 0.0
        self._renewed_for: int | None = None
        self._renew_at = 0.0

    def get(self, principal: str) -> SaltedNames | None:
        """Return a principal's names. They are gone from the instant that an erasure is folded."""
        held = self._held.get(principal)
        return held[1] if held and held[0] == self._ledger.state.namings.commitment(principal) else None

    def principals(self) -> list[str]:
        return list(self._held)

    async def load(self, *, retry: bool = False) -> None:
        """Drop the names that the log has replaced or erased, and read those that it has gained."""
        async with self._loading:
            namings = self._ledger.state.namings
            version = namings.version
            is_retried = self.missing and (retry or time.monotonic() >= self._retry_at)
            if version == self._loaded_version and not is_retried:
                return
            wanted = await in_turns(lambda: self._drop_stale(namings))
            await self._read(wanted)
            self.missing = wanted.keys() - self._held.keys()
            self._loaded_version = version
            self._retry_at = time.monotonic() + RETRY_SECONDS

    async def keep_up(self) -> None:
        """Follow erasures in memory and in the keys, whether or not anyone asks for a name."""
        namings = self._ledger.state.namings
        if not (self._ledger.is_sound and namings.version):
            return
        try:
            if self._renewed_for != namings.erasures or time.monotonic() >= self._renew_at:
                self._renewed_for = namings.erasures
                self._renew_at = time.monotonic() + RENEW_SECONDS
                await self.keys.renew()
        finally:
            if self._held and self._ledger.state.namings.version != self._loaded_version:
                await self.load()

    def _drop_stale(self, namings: Namings) -> dict[str, str]:
        """Keep only the names that these commit to, and return the commitments of the others."""
        self._held = {id: held for id, held in paced(self._held.items()) if held[0] == namings.commitment(id)}
        return {
            principal: naming.commitment
            for principal, naming in paced(namings.by_principal.items())
            if naming.commitment is not None and principal not in self._held
        }

    async def _read(self, commitments: dict[str, str]) -> None:
        principals = list(commitments)
        for start in range(0, len(principals), sealed_names.ROWS_AT_ONCE):
            some = principals[start : start + sealed_names.ROWS_AT_ONCE]
            async with self._db.connection_for(self._ledger.name) as connection:
                unsealer = await self.keys.unsealer(connection)
                for row in await sealed_names.read(connection, self._ledger.name, some):
                    self._hold(row, unsealer, commitments[row.principal])

    def _hold(self, row: SealedNames, unsealer: Unsealer, commitment: str) -> None:
        try:
            if names := unsealer.open(row, commitment):
                self._held[row.principal] = commitment, names
        except Tampered as error:
            is_known = row.position < self._ledger.size  # Or another node has just set them again.
            if is_known and row.principal not in self.missing:
                logger.error("ledger %s: %s: %s", self._ledger.name, quoted(row.principal), error)


def has_names(ledger: LiveLedger) -> bool:
    return bool(ledger.state.namings.version)


class Directories:
    """The directory of each of a node's ledgers."""

    def __init__(self, db: Database, key_folder: Path) -> None:
        self._db = db
        self._key_folder = key_folder
        self._by_ledger: dict[str, Directory] = {}

    def of(self, ledger: LiveLedger) -> Directory:
        if ledger.name not in self._by_ledger:
            self._by_ledger[ledger.name] = Directory(ledger, self._db, self._key_folder)
        return self._by_ledger[ledger.name]

    async def keep_up(self, ledgers: Iterable[LiveLedger]) -> None:
        """Call it several times a second. A ledger that fails holds up no other."""
        failure = None
        for ledger in ledgers:
            try:
                await self.of(ledger).keep_up()
            except (LedgerError, OSError) as error:
                failure = error
        if failure is not None:
            raise failure
