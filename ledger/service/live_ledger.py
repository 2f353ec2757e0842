"""One ledger as a node holds it: its state, following the log."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from ledger.model.changes import Change
from ledger.model.entries import UnreadableEntry, decode_entry
from ledger.model.errors import Tampered, Unavailable
from ledger.model.events import LedgerCreated
from ledger.model.fold import CannotFold, fold_all
from ledger.model.head import Head, Origin
from ledger.model.seen_names import SeenNames
from ledger.model.state import State
from ledger.proofs.checkpoint import open_checkpoint, signing_key
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.proofs.tiles import subtrees_in, tiles_for
from ledger.rules import RuleSet, rules_of
from ledger.service.datadir import Heads
from ledger.service.halt import Fork, Halt, LostEntries
from ledger.service.saver import Saver
from ledger.store import log, verified
from ledger.store.database import Connection, Database
from ledger.store.heads import ShortLog
from ledger.store.saved_state import SavedState, Tip
from ledger.timeline.window import Window
from ledger.turns import in_turns

logger = logging.getLogger(__name__)


_T = TypeVar("_T")


class LiveLedger:
    """One ledger's state, which follows the log. Once it is large, it is saved in `folder`.

    `state` holds what is committed and covered by a valid checkpoint, and nothing else. Entries are
    folded on a branch of it, which it then adopts.

    It moves only between awaits, and always together with `tip`. So whatever does not await sees
    one position.
    """

    def __init__(self, name: str, verifier: Verifier, heads: Heads, folder: Path | None = None) -> None:
        self.name = name
        self.verifier = verifier
        self.state = State()
        self.tip = Tip(Frontier(), None)
        self.loaded = False  # Whether it has reached the database's head at least once.
        self.halted: Halt | None = None  # Why it takes no more events.
        self.saved = SavedState(folder, self.halt)
        self.saver = Saver(name, self.saved, lambda: (self.state, self.tip))
        self.advancing = asyncio.Lock()  # Take a connection first, and this second.
        self.window = Window(self.state)  # It follows the log in `record` mode alone.
        self.found_right_to = 0  # Late entries up to here need no correction.
        self.on_disorder: Callable[[], None] = lambda: None
        self.on_advance: Callable[[], None] = lambda: None
        self.on_change: Callable[[], None] = lambda: None  # Of its state, or of whether it is sound.
        self._rules: tuple[Origin, RuleSet] | None = None
        self._heads = heads
        self._demanded = set(filter(None, [heads.read(name)]))  # Signed heads yet to be found in the log.
        self._grown = asyncio.Event()

    @property
    def size(self) -> int:
        return self.tip.frontier.size

    @property
    def vkey(self) -> str:
        """The key that has signed the tip."""
        note = self.tip.checkpoint
        return (self.verifier if note is None else signing_key(note, self.verifier)).vkey

    @property
    def settings(self) -> LedgerCreated:
        if self.state.origin is None:
            raise Unavailable(str(self.halted or f"ledger {self.name} is not loaded yet"))
        return self.state.origin.settings

    @property
    def seen_names(self) -> SeenNames:
        return SeenNames(self.state)

    @property
    def rules(self) -> RuleSet:
        return self.rules_in(self.state)

    def rules_in(self, state: State) -> RuleSet:
        """The rules in this ledger's state or in a branch of it, where it may have gained a right."""
        origin = state.origin
        if origin is None:
            raise Unavailable(str(self.halted or f"ledger {self.name} is not loaded yet"))
        if self._rules is None or self._rules[0] is not origin:
            self._rules = origin, rules_of(origin)
        return self._rules[1]

    @property
    def is_pending(self) -> bool:
        """Whether late entries have yet to be worked into the present."""
        return self.is_pending_in(self.state)

    def is_pending_in(self, state: State) -> bool:
        disorder = state.head.disorder
        return disorder.last_late > disorder.corrected_to and disorder.last_late > self.found_right_to

    @property
    def is_sound(self) -> bool:
        """Whether it is loaded, has not halted, and has found every demanded head in the log."""
        return self.loaded and self.halted is None and not self._demanded

    def is_at(self, head: bytes | None) -> bool:
        """Whether it has caught up to exactly this checkpoint."""
        return self.loaded and not self._demanded and head == self.tip.checkpoint

    def demand(self, head: bytes) -> None:
        """Catch up no more, and so serve nothing fresh, unless the database's log holds this signed head."""
        if head != self.tip.checkpoint:
            self._demanded.add(head)
            self.on_change()

    async def ask(self, question: Callable[[State], _T]) -> _T:
        """Put a question to the present. A long one takes turns with others, and still sees one position."""
        return await self.state.ask(question)

    async def resume(self, connection: Connection) -> None:
        """Start from the saved state, if there is a sound one. It is not loaded until it has caught up."""
        if (found := await self.saved.resume(connection, self.verifier)) is not None:
            self.state, self.tip = found
            self.reset_window()

    def reset_window(self) -> None:
        """Begin the window anew at the present, which can be relied on only if no correction is due."""
        self.window = Window(self.state, self.window.capacity)
        if not self.state.head.disorder.is_settled:
            self.window.lose()

    def halt(self, error: Exception) -> None:
        """Append nothing more until a restart. The first reason is kept."""
        if self.halted is None:
            self.halted = Halt.of(error)
            self.on_change()
            logger.critical("ledger %s has stopped appending: %s", self.name, error)

    def advance(self, branch: State, tip: Tip, entries: Sequence[bytes], changes: Sequence[Change]) -> None:
        """Adopt a branch of `state`, which these committed entries have brought up to this tip."""
        before = self.state.head
        self.state.adopt(branch)
        self._note_advance(before, tip, entries, changes)

    def _note_advance(
        self, before: Head, tip: Tip, entries: Sequence[bytes], changes: Sequence[Change]
    ) -> None:
        assert tip.checkpoint is not None
        self.tip = tip
        if self.state.is_recording:
            self._note_order(entries, changes, before)
        if self.loaded or self.saved.is_short_of_memory(self.state):
            self.saver.save_if_due()
        self._heads.record(self.name, self.size, tip.checkpoint)
        self.on_change()
        self.on_advance()
        self._grown.set()
        self._grown.clear()

    def _note_order(self, entries: Sequence[bytes], changes: Sequence[Change], before: Head) -> None:
        head = self.state.head
        is_corrected_history = (
            not self.loaded and head.disorder.is_settled and head.disorder is not before.disorder
        )
        if is_corrected_history:
            self.reset_window()
        else:
            self.window.follow(entries, changes, before)
        if not self.window.is_idle:
            self.on_disorder()

    @asynccontextmanager
    async def reading(self, db: Database) -> AsyncIterator[Connection]:
        """Lend a connection, and halt the ledger if the reader runs into damage, as the verifier would."""
        try:
            async with db.connection_for(self.name) as connection:
                yield connection
        except Tampered as error:
            self.halt(error)
            raise

    async def read_entries(self, db: Database, positions: Collection[int]) -> dict[int, bytes]:
        """Read the bytes of the entries at these positions, verified."""
        size = self.size
        root = self.tip.frontier.root()
        async with self.reading(db) as connection:
            return await verified.read_entries_at(connection, self.name, size, root, positions)

    async def wait_beyond(self, size: int) -> None:
        """Return once the ledger has more than `size` entries."""
        while self.size <= size:
            await self._grown.wait()

    def load_whole(self, short: ShortLog) -> None:
        """Load an empty ledger from a log that has been read. Anything unusual is left to `catch_up`."""
        is_usual = not self.size and not self.advancing.locked() and self._demanded <= {short.head}
        if is_usual and (chunk := verified.whole(short, self.verifier)) is not None:
            branch = self.state.branch()
            changes = _fold(branch, chunk.entries)
            self.advance(branch, Tip(chunk.frontier, chunk.checkpoint), chunk.entries, changes)
            self._demanded.clear()
            self.loaded = True
            self.on_change()

    async def catch_up(self, connection: Connection, head: bytes | None, known: Tip) -> None:
        """Fold the log up to `head`, the database's last checkpoint.

        `known` is the tip from before `head` was read. The ledger may have passed `head` since, but
        a `head` that is behind `known` means that the database has lost commits.
        """
        if self.loaded and not self._demanded and head in (known.checkpoint, self.tip.checkpoint):
            return
        try:
            async with self.advancing:
                await self._catch_up(connection, head, known)
        except Tampered as error:
            self.halt(error)
            raise
        except (CannotFold, UnreadableEntry) as error:
            self.halt(error)
            raise Unavailable(f"ledger {self.name}: {error}") from error
        self.loaded = True
        self.on_change()
        self.saver.save_if_due()

    async def _catch_up(self, connection: Connection, head: bytes | None, known: Tip) -> None:
        if self.is_at(head):
            return
        demanded = sorted((self._size_of(note), note) for note in self._demanded)
        if demanded:  # One of them may have been signed since `head` was read.
            _, (head,) = await log.read_server_and_heads(connection, [self.name])
        size = self._size_of(head)
        seen = max([known.frontier.size, *(size for size, _ in demanded)])
        if size < seen:
            raise LostEntries(
                f"ledger {self.name}: the database holds {size} entries, but this node has seen {seen} "
                "signed. It was restored from a stale copy, or rows were removed",
                size,
            )
        # Going by way of each demanded head shows that the database's history extends it.
        for demanded_size, note in demanded:
            if demanded_size >= self.size:
                await self._follow(connection, note)
            else:
                await self._check_earlier_head(connection, note)
            self._demanded.discard(note)
            self.on_change()
        if head is not None and size >= self.size:
            await self._follow(connection, head)

    async def _check_earlier_head(self, connection: Connection, note: bytes) -> None:
        earlier = open_checkpoint(note, self.verifier)
        size = self.size
        root = self.tip.frontier.root()
        tiles = await verified.read_tiles(
            connection, self.name, size, root, tiles_for(size, [earlier.size - 1])
        )
        if subtrees_in(size, tiles)(0, earlier.size) != earlier.root:
            raise Fork(f"ledger {self.name}: another history of {earlier.size} entries has been signed")

    async def _follow(self, connection: Connection, goal: bytes) -> None:
        async with aclosing(
            verified.follow(connection, self.name, self.verifier, self.tip.frontier, goal)
        ) as chunks:
            async for chunk in chunks:
                tip = Tip(chunk.frontier, chunk.checkpoint)
                if self.loaded or self.state.top.holders:
                    branch = self.state.branch()
                    changes = await in_turns(partial(_fold, branch, chunk.entries))
                    self.advance(branch, tip, chunk.entries, changes)
                else:  # Nobody reads it yet, and a fold in place takes a third less time.
                    before = self.state.head
                    self._note_advance(before, tip, chunk.entries, _fold(self.state, chunk.entries))
                if chunk.checkpoint != goal:
                    await self.saver.wait_for_disk()

    def _size_of(self, note: bytes | None) -> int:
        return 0 if note is None else open_checkpoint(note, self.verifier).size


def _fold(state: State, entries: Sequence[bytes]) -> list[Change]:
    changes = fold_all(state, map(decode_entry, entries))
    SeenNames(state).follow(entries, changes)
    return changes
