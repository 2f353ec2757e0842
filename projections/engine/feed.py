"""One fold of one ledger's log, which feeds any number of builds."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import TypeVar

from ledger.disk.state_file import CannotUseFile
from ledger.model.entries import Entry, UnreadableEntry, decode_entry
from ledger.model.errors import LedgerError, Tampered, Unavailable
from ledger.model.fold import CannotFold, fold
from ledger.model.state import State
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import verified
from ledger.store.database import Connection, Database
from ledger.store.saved_state import SavedState, Tip
from projections.engine import builds
from projections.engine.builds import ProjectionBuild
from projections.engine.projection import Projection

logger = logging.getLogger(__name__)

BATCH_CHANGES = 60_000
YIELD_EVERY_ENTRIES = 64  # How many are folded before other ledgers get a turn.
RETRY_SECONDS = 0.25
MAX_FAULTS = 4
MAX_ERROR_CHARACTERS = 1000

_T = TypeVar("_T")


async def with_retries(db: Database, work: Callable[[Connection], Awaitable[_T]]) -> _T:
    """Do the work on a connection, again and again while the database is away.

    An error that is not the ledger's own has to recur to count: a dying connection takes many forms.
    """
    outages = faults = 0
    while True:
        try:
            async with db.connection() as connection:
                return await work(connection)
        except Unavailable as error:
            outages += 1
            if outages == 2:
                logger.warning("a projection is waiting: %s", error)
        except Exception as error:
            faults += 1
            if isinstance(error, LedgerError) or faults == MAX_FAULTS:
                raise
        await asyncio.sleep(RETRY_SECONDS)


class Feed:
    """Folds a ledger's verified entries, and hands each to the builds that subscribe.

    `state` is the state after the first `size` entries. Once it is large, it is saved in `folder`.

    A build can subscribe if its cursor is at `size` or ahead; in the second case it is given entries
    once the feed gets there. A build that is behind needs a new feed.
    """

    def __init__(
        self,
        db: Database,
        ledger: str,
        verifier: Verifier,
        projections: Mapping[str, type[Projection]],
        folder: Path | None = None,
    ) -> None:
        self.db = db
        self.ledger = ledger
        self.verifier = verifier
        self.projections = projections
        self.state = State()
        self.saved = SavedState(folder)
        self.checkpoint: bytes | None = None  # The last one that was followed.
        self.subscribers: list[ProjectionBuild] = []
        self.stopped: set[int] = set()  # The builds that failed here.
        self.failure: tuple[int, str] | None = None  # Where the log itself cannot be followed, and why.
        self._frontier = Frontier()
        self._unfolded: deque[bytes] = deque()

    @property
    def size(self) -> int:
        return self.state.head.position + 1

    async def resume(self, at_most: int) -> None:
        """Begin from the saved state, if there is a sound one of at most so many entries."""
        found = await with_retries(
            self.db, partial(self.saved.resume, verifier=self.verifier, at_most=at_most)
        )
        if found is not None:
            self.state, tip = found
            self._frontier, self.checkpoint = tip.frontier, tip.checkpoint

    async def advance(self, head: bytes) -> None:
        """Bring the subscribers up to this checkpoint, dropping any whose cursor someone else has moved.

        A batch is written while the next is folded, so that Python and PostgreSQL work side by side.
        """
        async with asyncio.TaskGroup() as tasks:
            writing: list[asyncio.Task[None]] = []
            while self.failure is None:
                batches = [
                    (build, self.projections[build.projection](build.id)) for build in self.subscribers
                ]
                arrived = await self._fold(head, batches, writing)
                await asyncio.gather(*writing)
                writing = [
                    tasks.create_task(self._write(build, batch, self.size)) for build, batch in batches
                ]
                if self._is_save_due():
                    await asyncio.gather(*writing)  # A state that is ahead of the builds cannot be resumed.
                    await self._save()
                if arrived:
                    break
        if self.failure is not None:
            position, cause = self.failure
            for build in list(self.subscribers):
                await self._stop(build, position, cause)

    async def _fold(
        self,
        head: bytes,
        batches: list[tuple[ProjectionBuild, Projection]],
        writing: list[asyncio.Task[None]],
    ) -> bool:
        """Fill the batches, and say whether that took the feed to `head`."""
        unfolded = self._unfolded
        changed = 0
        failed: list[tuple[ProjectionBuild, Exception]] = []
        try:
            while unfolded or self.checkpoint != head:
                if changed >= BATCH_CHANGES or self._is_save_due():
                    return False
                if not unfolded:
                    await with_retries(self.db, partial(self._read, head))
                    continue
                entry = decode_entry(unfolded.popleft())
                if getattr(entry.event, "recursive", False):  # It may take seconds.
                    changed += await asyncio.to_thread(self._apply, entry, batches, failed)
                else:
                    changed += self._apply(entry, batches, failed)
                while failed:
                    await asyncio.gather(*writing)  # A write that ended after the stop would clear it.
                    build, fault = failed.pop()
                    await self._stop(build, entry.position, _describe(fault))
                if entry.position % YIELD_EVERY_ENTRIES == 0:
                    await asyncio.sleep(0)
                    if any(batch.is_full for _, batch in batches):
                        return False
        except (Tampered, CannotFold, UnreadableEntry) as error:
            position = error.position if isinstance(error, Tampered) else None
            self.failure = self.size if position is None else position, _describe(error)
        return True

    def _is_save_due(self) -> bool:
        """A save is made at a checkpoint, and so only when all that was read has been folded."""
        return not self._unfolded and self.failure is None and self.saved.backlog(self.state) >= 1

    async def _save(self) -> None:
        try:
            await self.saved.save(self.state, Tip(self._frontier, self.checkpoint))
        except CannotUseFile as error:
            logger.warning("ledger %s: the projector's state stays in memory for now: %s", self.ledger, error)
            self.state.top.weight = 0

    def _apply(
        self,
        entry: Entry,
        batches: list[tuple[ProjectionBuild, Projection]],
        failed: list[tuple[ProjectionBuild, Exception]],
    ) -> int:
        """Fold one entry, give it to the batches, and return the number of changes."""
        changes = fold(self.state, entry)
        for build, batch in batches:
            if entry.position >= build.size and build.id not in self.stopped:
                try:
                    batch.apply(entry, changes, self.state)
                except Exception as error:
                    failed.append((build, error))
        return len(changes)

    async def _read(self, head: bytes, connection: Connection) -> None:
        """Read one chunk only, so that no connection is held while another is waited for."""
        chunks = verified.follow(connection, self.ledger, self.verifier, self._frontier, head)
        async with aclosing(chunks):
            chunk = await anext(chunks, verified.Chunk([], self._frontier, head))
        self._unfolded += chunk.entries
        self._frontier, self.checkpoint = chunk.frontier, chunk.checkpoint

    async def _write(self, build: ProjectionBuild, batch: Projection, size: int) -> None:
        if build not in self.subscribers or size < build.size or (size == build.size and build.error is None):
            return
        try:
            moved = await with_retries(
                self.db, partial(builds.write, batch=batch, start=build.size, stop=size)
            )
        except Exception as error:
            cause = f"cannot store positions {build.size} to {size - 1}: {_describe(error)}"
            await self._stop(build, build.size, cause)
            return
        if moved:
            build.size, build.stopped_at, build.error = size, None, None
        elif build in self.subscribers:
            self.subscribers.remove(build)

    async def _stop(self, build: ProjectionBuild, position: int, cause: str) -> None:
        if build in self.subscribers:
            self.subscribers.remove(build)
            self.stopped.add(build.id)
            build.stopped_at, build.error = position, cause
            logger.error(
                "ledger %s: the %s projection stopped at position %d: %s",
                self.ledger,
                build.projection,
                position,
                cause,
            )
            await with_retries(self.db, partial(builds.stop, build=build))


def _describe(error: Exception) -> str:
    text = str(error) if isinstance(error, LedgerError) else f"{type(error).__name__}: {error}"
    return text.encode(errors="replace").decode().replace("\x00", "")[:MAX_ERROR_CHARACTERS]
