"""Long synchronous work that takes turns with the event loop.

The rules and the fold are plain functions, and cannot await. `in_turns` runs such a function on a stack of
its own, a greenlet. Whenever the function calls `pause` after its turn is up, the loop gets on with other
requests, and then the function goes on. There is no thread: others run only at a `pause`, as at an `await`.
"""

import asyncio
import threading
import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

TURN_SECONDS = 0.005
SORTED_AT_ONCE = 10_000

_T = TypeVar("_T")
_PAUSED = object()


class _Runner(greenlet):
    """Runs one function after another, because a new stack costs more than a short function does."""

    turn_ends_at = 0.0

    def run(self, work: Callable[[], object]) -> None:
        while True:
            results = [work()]
            del work  # An idle runner holds on to nothing.
            assert self.parent is not None
            work = self.parent.switch(results.pop())


class _Runners(threading.local):
    def __init__(self) -> None:
        self.idle: list[_Runner] = []
        self.next_turn: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}


_runners = _Runners()


async def in_turns(work: Callable[[], _T], between: Callable[[], Awaitable[object]] | None = None) -> _T:
    """Return `work()`. Its first turn begins at once, so short work never yields.

    `between` is awaited at each pause. If that raises, or the task is cancelled, the work is abandoned.
    """
    runner = _runners.idle.pop() if _runners.idle else _Runner()
    runner.parent = getcurrent()
    runner.turn_ends_at = time.monotonic() + TURN_SECONDS
    result: Any = runner.switch(work)
    while result is _PAUSED:
        try:
            if between is not None:
                await between()
            await next_turn()
        except BaseException:
            runner.turn_ends_at = float("inf")
            runner.throw()
            raise
        runner.turn_ends_at = time.monotonic() + TURN_SECONDS
        result = runner.switch()
    _runners.idle.append(runner)
    return result  # type: ignore[no-any-return]


def pause() -> None:
    """Let the loop run if this turn is up. Outside `in_turns` it does nothing."""
    runner = getcurrent()
    if type(runner) is _Runner and time.monotonic() > runner.turn_ends_at:
        assert runner.parent is not None
        runner.parent.switch(_PAUSED)


def paced(items: Iterable[_T], every: int = 256) -> Iterator[_T]:
    """The items, with a `pause` after every so many."""
    for count, item in enumerate(items, 1):
        yield item
        if not count % every:
            pause()


def paced_sort(items: Iterable[_T]) -> list[_T]:
    """As `sorted`, with pauses. Runs are sorted, and then merged between pivots that are sampled from all."""
    rest: Iterator[Any] = iter(items)
    runs: list[list[Any]] = []
    while run := sorted(islice(rest, SORTED_AT_ONCE)):
        runs.append(run)
        pause()
    if len(runs) < 2:
        return runs[0] if runs else []
    step = max(1, SORTED_AT_ONCE // len(runs))
    samples = sorted(chain.from_iterable(run[step::step] for run in runs))
    merged: list[Any] = []
    starts = [0] * len(runs)
    for pivot in [*samples[:: SORTED_AT_ONCE // step], max(run[-1] for run in runs)]:
        stops = [bisect_right(run, pivot) for run in runs]
        parts = (run[start:stop] for run, start, stop in zip(runs, starts, stops, strict=True))
        merged += sorted(chain.from_iterable(parts))
        starts = stops
        pause()
    return merged


async def next_turn() -> None:
    """Queue up. However much long work there is, a short request then waits for one turn at each step."""
    loop = asyncio.get_running_loop()
    if loop not in _runners.next_turn:
        _runners.next_turn = {loop: asyncio.Lock()}
    async with _runners.next_turn[loop]:
        await asyncio.sleep(0)
