"""A mirror: a log as a tlog-tiles directory, which can be checked with nothing but its key.

    checkpoint          what the mirror holds. Its signature is also what pins the origin and the key
    tile/...            the tiles and bundles, with older partial ones until their full tile exists
    checkpoint.next     the goal of an update that is under way, or was cut short
    evidence/NAME/...   a signed checkpoint that the mirror refused, and tiles that show why
    .incoming           a file being written. Nothing ever reads it

This module reads mirrors; `mirror_writer` writes them.
"""

import fcntl
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from msgspec import Struct

from ledger.model.errors import NotFound, Tampered
from ledger.model.names import quoted
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.proofs.tiles import MAX_BUNDLE_BYTES, TILE_WIDTH, parse_path, tile_at

CHECKPOINT = "checkpoint"
NEXT_CHECKPOINT = "checkpoint.next"
EVIDENCE = "evidence"
INCOMING = ".incoming"


class Mirror(Struct, frozen=True):
    """An open mirror. `log.entries()` checks each entry as it is read."""

    directory: Path
    verifier: Verifier
    note: bytes
    log: TiledLog


class MirrorExtras(Struct):
    """What a sound mirror holds besides its log."""

    unfinished_files: int = 0
    refused_checkpoints: int = 0


@contextmanager
def open_mirror(directory: Path, verifier: Verifier) -> Iterator[Mirror]:
    """Check the checkpoint, and keep updates out while the mirror is read."""
    with locked(directory, fcntl.LOCK_SH):
        if (directory / NEXT_CHECKPOINT).exists() and not (directory / CHECKPOINT).exists():
            raise Tampered(f"{CHECKPOINT}: is missing, as the first update was cut short; run `mirror` again")
        note = read_file(directory, CHECKPOINT)
        log = TiledLog(open_checkpoint(note, verifier), partial(read_file, directory))
        yield Mirror(directory, verifier, note, log)


def check_mirror(mirror: Mirror, progress: Callable[[int], object] = lambda checked: None) -> MirrorExtras:
    """Check every entry, in order, and then every other file."""
    for checked, _ in enumerate(mirror.log.entries(), 1):
        if checked % TILE_WIDTH == 0:
            progress(checked)
    return check_other_files(mirror)


def check_other_files(mirror: Mirror) -> MirrorExtras:
    """Check each file that reading all entries does not touch."""
    directory = mirror.directory
    size = mirror.log.checkpoint.size
    extras = MirrorExtras()
    goal = read_checkpoint(directory, NEXT_CHECKPOINT, mirror.verifier) or mirror.log.checkpoint
    for path in _walk(directory):
        if path.startswith(f"{EVIDENCE}/") and path.count("/") > 1:
            _check_evidence(mirror, path)
            extras.refused_checkpoints += path.endswith(f"/{CHECKPOINT}")
        elif named := parse_path(path):
            tile, is_bundle = named
            if size < tile.stop <= goal.size:
                extras.unfinished_files += 1
            elif tile == tile_at(size, tile.level, tile.index):
                continue
            elif is_bundle:
                mirror.log.bundle(tile)
            elif mirror.log.hashes(tile) != read_file(directory, path):
                raise Tampered(f"{path}: the hashes are not those signed", tile.start)
        elif path not in (CHECKPOINT, NEXT_CHECKPOINT, INCOMING):
            raise Tampered(f"{quoted(path)}: is no part of a mirror")
    return extras


def read_checkpoint(directory: Path, path: str, verifier: Verifier) -> Checkpoint | None:
    """Read and verify a checkpoint file. Returns None if there is no such file."""
    if not os.path.lexists(directory / path):
        return None
    note = read_file(directory, path)
    try:
        return open_checkpoint(note, verifier)
    except Tampered as error:
        cause = error.cause if error.field == "checkpoint" else error
        raise Tampered(f"{directory / path}: {cause}. It is damaged, or pins another origin or key") from None


def read_file(directory: Path, path: str) -> bytes:
    """Read one file of a mirror.

    A mirror may come from anyone: a link, a pipe or a huge file is refused, not read.
    """
    try:
        status = (directory / path).lstat()
    except (FileNotFoundError, NotADirectoryError):
        raise _damaged(path, "is missing") from None
    if not stat.S_ISREG(status.st_mode):
        raise _damaged(path, "is not a regular file")
    if status.st_size > MAX_BUNDLE_BYTES:
        raise _damaged(path, "is longer than any file of a log")
    return (directory / path).read_bytes()


@contextmanager
def locked(directory: Path, operation: int) -> Iterator[None]:
    """Lock the directory itself, so that the lock needs no file, and ends with its process."""
    if not directory.is_dir():
        raise NotFound(f"{quoted(str(directory))} is not a directory", field="mirror")
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, operation)
        yield
    finally:
        os.close(descriptor)


def _damaged(path: str, cause: str) -> Tampered:
    if not (named := parse_path(path)):
        return Tampered(f"{path}: {cause}")
    tile, _ = named
    return Tampered(f"{path}: {cause}; it covers positions {tile.start} to {tile.stop - 1}", tile.start)


def _check_evidence(mirror: Mirror, path: str) -> None:
    _, case, name = path.split("/", 2)
    files = partial(read_file, mirror.directory / EVIDENCE / case)
    try:
        checkpoint = open_checkpoint(files(CHECKPOINT), mirror.verifier.first)  # Its key may be retired.
        if name != CHECKPOINT:
            named = parse_path(name)
            if not named or TiledLog(checkpoint, files).hashes(named[0]) != files(name):
                raise Tampered(f"{quoted(name)}: is no tile of that checkpoint")
    except Tampered as error:
        raise Tampered(f"{EVIDENCE} {quoted(case)}: {error}") from None


def _walk(directory: Path) -> Iterator[str]:
    """The path of everything but folders. A link to a folder is not followed."""
    folders = [""]
    while folders:
        folder = folders.pop()
        with os.scandir(directory / folder) as items:
            for item in items:
                if not item.is_dir(follow_symlinks=False):
                    yield folder + item.name
                elif folder + item.name != INCOMING:
                    folders.append(f"{folder}{item.name}/")
