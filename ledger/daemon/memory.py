"""Keeping a process's memory in step with what it holds."""

import asyncio
import ctypes
import gc
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager

LARGE_BLOCK_BYTES = 1024 * 1024
SLOW_COLLECTION_SECONDS = 0.03
THAW_SECONDS = 90.0  # Longer than the work behind a list is cached.
MAX_THAW_DELAYS = 20
YOUNG_OBJECTS = 10_000  # By default, a few requests that wait for one commit would set off a collection.

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # See mallopt(3).


def release_large_blocks_on_free() -> None:
    """Have glibc give large blocks back to the system as they are freed.

    Once glibc has freed a large block, it keeps later ones of that size for reuse, apart for each thread.

    A node would then grow with each large request, as if history took up memory. Fixed thresholds stop that.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, LARGE_BLOCK_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, LARGE_BLOCK_BYTES)


@contextmanager
def freezing_loaded_objects() -> Iterator[None]:
    """Pause the garbage collector during the block, and exempt all that exists at its end.

    What is loaded has no cycles, so the collector need walk it neither now nor later.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


async def keep_collections_short() -> None:
    """Keep the garbage collector from walking a large question's objects again and again, until cancelled.

    A collection stops every request. So what survives a slow one is exempted from the next. Any cycles among
    those objects are collected later, once such work has ceased, and little is left to walk.
    """
    began = 0.0
    slow_count = 0

    def observe(phase: str, _: object) -> None:
        nonlocal began, slow_count
        if phase == "start":
            began = time.thread_time()
        elif time.thread_time() - began > SLOW_COLLECTION_SECONDS:
            gc.freeze()
            slow_count += 1

    thresholds = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS, 3, 10)
    gc.callbacks.append(observe)
    try:
        delays = 0
        while True:
            earlier_count = slow_count
            await asyncio.sleep(THAW_SECONDS)
            if slow_count > earlier_count and delays < MAX_THAW_DELAYS:
                delays += 1
            elif slow_count:
                gc.unfreeze()
                gc.collect()
                gc.freeze()
                slow_count = delays = 0
    finally:
        gc.callbacks.remove(observe)
        gc.set_threshold(*thresholds)
