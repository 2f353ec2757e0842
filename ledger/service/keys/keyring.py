"""The key with which a node signs. It signs nothing once it knows that this key is retired."""

import logging
import time
from contextlib import suppress

from ledger.model.errors import Invalid, Unavailable
from ledger.proofs.keys import format_key_file, ledger_key, parse_key_file
from ledger.proofs.note import Signer, Verifier
from ledger.service.datadir import DataDir, read_signing_key
from ledger.service.keys import parcels
from ledger.store import node_keys
from ledger.store.database import Connection, Database
from ledger.store.files import locked, replace_durably

logger = logging.getLogger(__name__)

ENROL_SECONDS = 30.0  # A failover may lose an enrolment.
LACKS_KEY = (
    "the signing key has been rotated, and this node lacks the new one. "
    "Copy signing.key to its data directory from a node that has it"
)


class Keyring:
    """One process's private key, and the `verifier` that learns of later ones from any ledger's log."""

    def __init__(self, signer: Signer, data_dir: DataDir) -> None:
        self.verifier = Verifier(signer.name, signer.keys[0], keys=list(signer.keys))
        self._data_dir = data_dir
        self.hold(signer)

    def hold(self, signer: Signer) -> None:
        """Sign with this key from now on, unless the log turns out to have gone on to another."""
        self.held = signer
        self._signers: dict[str, Signer] = {}
        self._enrol_at = 0.0

    @property
    def is_current(self) -> bool:
        return self._is_current(self.held)

    @property
    def signer(self) -> Signer:
        """The installation's present key. Raises `Unavailable` if this node lacks it."""
        if not self.is_current:
            raise Unavailable(LACKS_KEY)
        return self.held

    def signer_of(self, ledger: str) -> Signer:
        signer = self.signer
        if ledger not in self._signers:
            self._signers[ledger] = ledger_key(signer, ledger)
        return self._signers[ledger]

    async def obtain(self, connection: Connection) -> None:
        """If the key is retired, look for the present one: in the data directory, and then in a parcel."""
        if self.is_current:
            return
        found = self._from_files() or await self._from_parcels(connection)
        if found is None or self.is_current or not self._is_current(found):
            return
        self.hold(found)
        logger.info("signing with the new key, %s", found.verifier.vkey)
        try:
            install(self._data_dir, found)
        except (OSError, Invalid) as error:
            logger.error("cannot save the new key in %s: %s", self._data_dir.signing_key, error)

    async def keep_enrolled(self, db: Database, node: str) -> None:
        """Ask to be sent the next key. Call it often: it does nothing unless that is due."""
        if self.is_current and time.monotonic() >= self._enrol_at:
            signer = self.held
            node_key = parcels.load_or_create_node_key(self._data_dir).public_key().public_bytes_raw()
            async with db.connection() as connection:
                await node_keys.save(connection, signer.keys[-1], parcels.enrol(signer, node, node_key))
            self._enrol_at = time.monotonic() + ENROL_SECONDS

    def _is_current(self, signer: Signer) -> bool:
        known = tuple(self.verifier.chain.keys)
        return signer.keys[: len(known)] == known

    def _from_files(self) -> Signer | None:
        for path in (self._data_dir.signing_key, self._data_dir.next_signing_key):
            with suppress(OSError, Invalid):  # It may be missing, or half copied.
                signer = parse_key_file(path.read_text(errors="replace"))
                # A key that is only proposed is not this node's to bring in.
                if signer.name == self.held.name and signer.keys == tuple(self.verifier.chain.keys):
                    return signer
        return None

    async def _from_parcels(self, connection: Connection) -> Signer | None:
        """Open a parcel for each rotation that this node has missed."""
        try:
            node_key = parcels.load_or_create_node_key(self._data_dir)
        except (OSError, Invalid):
            return None
        signer = self.held
        for key in self.verifier.chain.keys[len(signer.keys) :]:
            parcel = await node_keys.read_parcel(connection, key, node_key.public_key().public_bytes_raw())
            opened = parcels.open_parcel(signer, parcel or b"", node_key)
            if opened is None or opened.keys != (*signer.keys, key) or opened.name != signer.name:
                return None
            signer = opened
        return signer


def install(data_dir: DataDir, signer: Signer) -> None:
    """Put a key in the place of an earlier one. The workers and a command may come here in any order."""
    with locked(data_dir.path / ".signing.key.lock"):
        if len(read_signing_key(data_dir).keys) < len(signer.keys):
            replace_durably(data_dir.signing_key, f"{format_key_file(signer)}\n".encode(), mode=0o600)
