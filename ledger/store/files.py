"""Files that have to outlast a crash, and the locks by which processes take turns to write them."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path


def sync(path: Path) -> None:
    """Flush a file, or the names in a directory, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_durably(path: Path, content: bytes, *, mode: int = 0o666) -> None:
    """Write a file, so that a crash leaves either all of its old content or all of the new."""
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.touch(mode=mode)
        draft.write_bytes(content)
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the sole hold on a lock file, which is made if need be."""
    with path.open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def locked_at_once(path: Path, kind: int = fcntl.LOCK_EX) -> Iterator[None]:
    """Hold a lock on a file or a folder that exists. Raises `BlockingIOError` if another has it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def own_folder(parent: Path | None, role: str) -> Iterator[Path | None]:
    """Hold the first of the folders ROLE-0, ROLE-1… that no process holds. None if none can be had."""
    with ExitStack() as stack:
        folder = None
        if parent is not None:
            with suppress(OSError):
                parent.mkdir(mode=0o700, exist_ok=True)
                for number in count():
                    (candidate := parent / f"{role}-{number}").mkdir(mode=0o700, exist_ok=True)
                    with suppress(BlockingIOError):
                        stack.enter_context(locked_at_once(candidate))
                        folder = candidate
                        break
        yield folder
