"""Keeping a process's memory in step with what it holds."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

LARGE_BLOCK_BYTES = 1024 * 1024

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
