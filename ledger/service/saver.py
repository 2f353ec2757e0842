"""Saving a live ledger's state in the background, whenever enough has been added to it."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from ledger.disk.state_file import CannotUseFile
from ledger.model.state import State
from ledger.store.saved_state import SavedState, Tip

logger = logging.getLogger(__name__)

WAIT_SECONDS = 0.5  # How long a writer that runs ahead of the disk is held back at each commit.
RETRY_SECONDS = 30.0


class Saver:
    """It has a task only while a save is under way. `present` gives the ledger's state and its tip."""

    def __init__(self, ledger: str, saved: SavedState, present: Callable[[], tuple[State, Tip]]) -> None:
        self._ledger = ledger
        self._saved = saved
        self._present = present
        self._task: asyncio.Task[None] | None = None
        self._not_before = 0.0

    def save_if_due(self) -> None:
        if self._task is None and self._backlog() >= 1 and time.monotonic() > self._not_before:
            self._task = asyncio.create_task(self._run())

    async def wait_for_disk(self) -> None:
        """Hold a writer back for a moment, if the state grows faster than it is saved."""
        if self._task is not None and self._backlog() >= 2 and not self._saved.is_blocked:
            await asyncio.wait([self._task], timeout=WAIT_SECONDS)

    async def close(self) -> None:
        """Give up any save that is under way. The next start folds what the file lacks."""
        self._not_before = math.inf
        if (task := self._task) is not None:
            task.cancel()
            await asyncio.wait([task])
        self._saved.close()

    def _backlog(self) -> float:
        state, _ = self._present()
        return self._saved.backlog(state)

    async def _run(self) -> None:
        try:
            while self._backlog() >= 1:
                await self._saved.save(*self._present())
        except CannotUseFile as error:
            logger.warning("ledger %s: its state stays in memory for now: %s", self._ledger, error)
            self._not_before = time.monotonic() + RETRY_SECONDS
        finally:
            self._task = None
