"""One piece of work on behalf of everyone who is waiting for it."""

import asyncio
from collections.abc import Awaitable, Callable


class Coalescer:
    """Runs `work` once for all the callers that are waiting.

    Each caller gets a run of `work` that began after its call, and all who wait share one.

    A run that is already under way does not count: it may have looked too early.
    """

    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self._work = work
        self._waiting: list[asyncio.Future[None]] = []
        self._task: asyncio.Task[None] | None = None

    def __call__(self) -> asyncio.Future[None]:
        if self._task is None:
            self._task = asyncio.create_task(self._run())
        done: asyncio.Future[None] = self._task.get_loop().create_future()  # No system call, this way.
        self._waiting.append(done)
        return done

    async def drain(self) -> None:
        """Wait until nobody is waiting for a run."""
        if self._task is not None:
            await self._task

    async def _run(self) -> None:
        try:
            while self._waiting:
                waiting, self._waiting = self._waiting, []
                try:
                    await self._work()
                except Exception as error:
                    for done in waiting:
                        if not done.cancelled():
                            done.set_exception(error)
                else:
                    for done in waiting:
                        if not done.cancelled():
                            done.set_result(None)
        finally:
            self._task = None
