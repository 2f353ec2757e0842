"""A large ledger's state, kept from one import to the next, which then reads only the entries since.

A file names the size and the root of a log that led to its state, and is used only if today's log begins
with that one. Its own name has its checksum, so one that is damaged or half written is never used.
"""

import hashlib
import tempfile
import time
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ledger.disk import schema
from ledger.disk.records import encode
from ledger.disk.registers import encode_registers, state_on
from ledger.disk.state_file import CannotUseFile, StateFile
from ledger.model.state import State
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.tiled_log import TiledLog
from ledger.wire.ledgers import LedgerInfo

MAX_UNUSED_SECONDS = 30 * 86_400


class StateCache:
    """One ledger's file in a folder of such files."""

    def __init__(self, folder: Path, info: LedgerInfo) -> None:
        self._folder = folder
        self._prefix = f"{_digest_of((info.name, info.first_vkey or info.vkey))}-"

    def load(self, log: TiledLog) -> State | None:
        """Return the state that a beginning of this log leads to, if one is kept."""
        try:
            for path in self._folder.glob(f"{self._prefix}*.state"):
                if path == self._path_for(path) and (state := _state_in(path, log)) is not None:
                    path.touch()
                    return state
        except (OSError, CannotUseFile, msgspec.DecodeError):
            pass  # The log has all that the file had.
        return None

    def save(self, state: State, file: StateFile, checkpoint: Checkpoint) -> None:
        """Keep a state that lies on this file, and that the checkpoint's log or its beginning leads to."""
        registers = encode_registers(state)
        file.write(state.top, registers | {"log": encode((checkpoint.size, checkpoint.root))}, state.tick)
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        for old in self._folder.glob("*.state"):
            if old.name.startswith(self._prefix) or old.stat().st_mtime < time.time() - MAX_UNUSED_SECONDS:
                old.unlink(missing_ok=True)
        with tempfile.NamedTemporaryFile(
            prefix=self._prefix, suffix=".state", dir=self._folder, delete=False
        ) as made:
            unfinished = Path(made.name)
        try:
            file.copy_to(unfinished)
            unfinished.replace(self._path_for(unfinished))
        finally:
            unfinished.unlink(missing_ok=True)

    def _path_for(self, content: Path) -> Path:
        with content.open("rb") as stream:
            checksum = hashlib.file_digest(stream, "sha256").hexdigest()
        return self._folder / f"{self._prefix}{schema.FORMAT}-{checksum}.state"


def _digest_of(value: object) -> str:
    return hashlib.sha256(encode(value)).hexdigest()[:32]


def _state_in(path: Path, log: TiledLog) -> State | None:
    file = StateFile()
    file.copy_from(path)
    stored = file.registers()
    size, root = msgspec.msgpack.decode(stored["log"], type=tuple[int, bytes])
    if not log.extends(replace(log.checkpoint, size=size, root=root)):
        return None
    return state_on(file, stored)
