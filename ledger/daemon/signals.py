"""Stopping in good order when asked to."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


async def until_signalled(work: Coroutine[Any, Any, object]) -> None:
    """Run `work`, and cancel it at the first signal to stop. No later one cuts its clean-up short."""
    loop = asyncio.get_running_loop()
    task = asyncio.create_task(work)

    def stop(*_: object) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if not task.done():
            loop.call_soon_threadsafe(task.cancel)

    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, stop)
    with suppress(asyncio.CancelledError):
        await task


async def forever() -> None:
    await asyncio.Event().wait()
