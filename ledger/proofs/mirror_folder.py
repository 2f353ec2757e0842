"""A folder with a mirror of every ledger of one installation."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ledger.model.entries import decode_entry
from ledger.model.errors import Invalid
from ledger.model.events import LedgerCreated
from ledger.model.names import LEDGER_NAME, SYSTEM_LEDGER
from ledger.proofs.keys import ledger_key
from ledger.proofs.mirror_reader import CHECKPOINT, open_mirror
from ledger.proofs.note import Verifier


class MirrorTarget(NamedTuple):
    """Where a ledger is mirrored, and the key that has to sign it."""

    ledger: str
    directory: Path
    key: Verifier


class MirrorFolder:
    """Yields the mirrors to update: first the system ledger's, and then those that this mirror lists.

    So a service can hide no ledger, and the mirrors make a set that `restore` takes.
    """

    def __init__(self, directory: Path, installation: Verifier) -> None:
        if (directory / CHECKPOINT).is_file():
            raise Invalid(f"{directory} is the mirror of one ledger, not a folder of mirrors", field="mirror")
        self._directory = directory
        self._installation = installation
        self._listed: set[str] = set()
        self._entries_read = 0

    def __iter__(self) -> Iterator[MirrorTarget]:
        system = self._target(SYSTEM_LEDGER)
        yield system
        with open_mirror(system.directory, system.key) as mirror:
            for data in mirror.log.entries(self._entries_read):
                event = decode_entry(data).event
                if isinstance(event, LedgerCreated) and LEDGER_NAME.fullmatch(event.name):
                    self._listed.add(event.name)
                self._entries_read += 1
        yield from map(self._target, sorted(self._listed - {SYSTEM_LEDGER}))

    def _target(self, ledger: str) -> MirrorTarget:
        return MirrorTarget(ledger, self._directory / ledger, ledger_key(self._installation, ledger))
