"""A process's copy of one ledger's state in its data directory, so that it starts at once and stays small.

A file has the state after some checkpoint, and that checkpoint, written in one transaction. Only committed
entries go into it, so wherever the process dies, the file is right and not ahead of the log. It only
saves time: one that fails any check is deleted, and the log is folded from its start.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from ledger.disk import schema, scratch_state
from ledger.disk.records import encode
from ledger.disk.registers import encode_registers, state_on
from ledger.disk.state_file import CannotUseFile, StateFile
from ledger.model.errors import LedgerError, Tampered
from ledger.model.state import State
from ledger.model.tiers import Tier
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import log
from ledger.store.database import Connection
from ledger.turns import in_turns

logger = logging.getLogger(__name__)

# These count entries and their changes. A new file with three rows comes to six, and a grant to three.
FIRST_SAVE_AT = 200_000  # Less is folded in a moment, and needs no file.
SAVE_EVERY = 100_000
WAIT_SECONDS = 0.05

_SUFFIX = ".sqlite"


class Tip(Struct, frozen=True):
    """The end of a log: its tree, and the checkpoint that signs it. Neither is changed in place."""

    frontier: Frontier
    checkpoint: bytes | None


class _Label(Struct):
    """Which log a file is of, and which file it is: a copy may have been taken in the midst of a write."""

    checkpoint: bytes
    frontier: list[bytes]
    inode: int


class SavedState:
    """The file of one state, in the folder of its ledger. With no folder, the file is a temporary one."""

    def __init__(self, folder: Path | None, on_damage: Callable[[Exception], None] | None = None) -> None:
        self._folder = folder
        self._on_damage = on_damage
        self._file: StateFile | None = None
        self._look_at = 0
        self._saving = asyncio.Lock()
        self.is_blocked = False  # Whether a save waits for a long question that reads an earlier state.

    async def resume(
        self, connection: Connection, verifier: Verifier, at_most: int | None = None
    ) -> tuple[State, Tip] | None:
        """Open the newest sound file that has at most so many entries, and delete the others."""
        if self._folder is None or not (paths := sorted(self._folder.glob(f"*{_SUFFIX}"))):
            return None
        ledger = self._folder.name
        for _, head in (await log.read_heads(connection, [ledger])).values():
            with suppress(Tampered):
                open_checkpoint(head, verifier)  # It tells of the present key, and where retired ones end.
        found = []
        for path in paths:
            try:
                state, tip = read_saved(path)
                open_checkpoint(tip.checkpoint or b"", verifier)
            except (LedgerError, OSError, KeyError, ValueError) as error:
                logger.warning("ledger %s: ignoring the saved state %s: %s", ledger, path, error)
                continue
            if await log.read_checkpoint_from(connection, ledger, tip.frontier.size) != tip.checkpoint:
                cause = "the database lacks its checkpoint"
                logger.warning("ledger %s: ignoring the saved state %s: %s", ledger, path, cause)
            elif at_most is None or tip.frontier.size <= at_most:
                found.append((state, tip))
        newest = max(found, key=lambda each: each[1].frontier.size, default=None)
        if newest is not None:
            file = newest[0].top.below
            assert isinstance(file, StateFile)
            self._use(file)
        for path in paths:
            if self._file is None or path != self._file.path:
                _delete(path)
        return newest

    def backlog(self, state: State) -> float:
        """How much the state has that the file lacks. A save is due at 1."""
        return state.top.weight / (FIRST_SAVE_AT if self._file is None else SAVE_EVERY)

    def is_short_of_memory(self, state: State) -> bool:
        """Whether a state that is being loaded has to be saved on the way, and not only at the end."""
        if self._file is None and state.top.weight >= self._look_at:
            self._look_at = state.top.weight + SAVE_EVERY
            return state.top.size() >= scratch_state.MAX_FACTS
        return self._file is not None

    async def save(self, state: State, tip: Tip) -> None:
        """Move a state, which is at this tip, to the file. It may `adopt` later commits meanwhile.

        Raises `CannotUseFile` if that fails, and then the state stays in memory.
        """
        held = state.hold()
        try:
            async with self._saving:
                file = await self._write(held, tip)
        except OSError as error:
            raise CannotUseFile(f"cannot write in {self._folder}: {error.strerror}") from error
        finally:
            held.release()
        if file.path is not None:
            await asyncio.to_thread(file.flush)
        file.begin()

    async def _write(self, held: State, tip: Tip) -> StateFile:
        tier = held.top
        tier.settle()
        while isinstance(tier.below, Tier):
            self.is_blocked = True
            await asyncio.sleep(WAIT_SECONDS)
            tier.settle()
        self.is_blocked = False
        file = self._file or self._use(await asyncio.to_thread(self._create))
        registers = encode_registers(held, tier.registers)
        if file.path is not None and tip.checkpoint is not None:
            registers["label"] = encode(_Label(tip.checkpoint, tip.frontier.hashes, file.path.stat().st_ino))
        await in_turns(lambda: file.write(tier, registers, held.tick))
        return file

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def discard(self) -> None:
        """Delete the file. The process can still read it until it lets go of the state."""
        if self._file is not None and self._file.path is not None:
            _delete(self._file.path)

    def _create(self) -> StateFile:
        if self._folder is None:
            return StateFile()
        self._folder.mkdir(mode=0o700, exist_ok=True)
        path = self._folder / f"{secrets.token_hex(8)}{_SUFFIX}"
        path.touch(mode=0o600)
        try:
            return StateFile(path)
        except CannotUseFile:
            _delete(path)
            raise

    def _use(self, file: StateFile) -> StateFile:
        self._file = file
        file.on_damage = self._damaged
        return file

    def _damaged(self, error: Exception) -> None:
        self.discard()
        if self._on_damage is not None:
            self._on_damage(error)


def read_saved(path: Path) -> tuple[State, Tip]:
    """Open a saved state. Only the head and the registers are read now."""
    file = StateFile(path)
    if file.format != schema.FORMAT:
        raise ValueError("it is in another release's format")
    if "label" not in (stored := file.registers()):
        raise ValueError("its first save was not finished")
    label = msgspec.msgpack.decode(stored["label"], type=_Label)
    if label.inode != path.stat().st_ino:
        raise ValueError("it is a copy")
    state = state_on(file, stored)
    return state, Tip(Frontier(state.head.position + 1, label.frontier), label.checkpoint)


def _delete(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        with suppress(OSError):
            path.with_name(path.name + suffix).unlink()
