"""Bringing a mirror up to date. `mirror_reader` describes the directory."""

import fcntl
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from ledger.model.errors import Invalid, Tampered
from ledger.model.names import quoted
from ledger.proofs.checkpoint import Checkpoint, learn_earlier_keys, open_checkpoint
from ledger.proofs.key_chain import RetiredKey
from ledger.proofs.mirror_reader import (
    CHECKPOINT,
    EVIDENCE,
    INCOMING,
    NEXT_CHECKPOINT,
    locked,
    read_checkpoint,
    read_file,
)
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import Files, TiledLog
from ledger.proofs.tiles import TILE_WIDTH, Tile, format_bundle, tiles_added


def update_mirror(
    directory: Path,
    verifier: Verifier,
    source: Files,
    progress: Callable[[int, int], object] = lambda copied, size: None,
) -> tuple[int, Checkpoint]:
    """Copy what the source's log has gained. Returns the size that the mirror had, and what it holds now.

    Raises `Tampered` if the mirror was made with another key, or the log does not extend it.
    """
    directory.mkdir(parents=True, exist_ok=True)
    with locked(directory, fcntl.LOCK_EX):
        note = source(CHECKPOINT)
        learn_earlier_keys(note, verifier)
        mirrored = read_checkpoint(directory, CHECKPOINT, verifier)
        begun = read_checkpoint(directory, NEXT_CHECKPOINT, verifier) or mirrored
        if begun is None and any(item.name != INCOMING for item in directory.iterdir()):
            raise Invalid(f"{quoted(str(directory))} is not empty, and holds no checkpoint", field="mirror")
        old_size = mirrored.size if mirrored else 0
        _clear_incoming(directory)

        try:
            head = open_checkpoint(note, verifier)
        except RetiredKey as error:
            if begun is None:
                raise
            case = _save_evidence(directory, open_checkpoint(note, verifier.first), note, {})
            raise Tampered(f"{error}. The mirror is unchanged, and the evidence is in {case}") from None
        if head == mirrored == begun and note == read_file(directory, CHECKPOINT):
            return old_size, head
        for known in filter(None, (mirrored, begun)):
            if head.size <= known.size and head != known:
                raise _refuse(directory, known, head, note, {})
        log = TiledLog(head, source)
        for known in filter(None, (mirrored, begun)):
            if not log.extends(known):
                raise _refuse(directory, known, head, note, log.tiles_up_to(known.size))

        # The goal goes first. After a crash it accounts for the files beyond the checkpoint, and
        # the next update has to extend it too, so those files are still right and need no second copy.
        _write(directory, NEXT_CHECKPOINT, note)
        for tile in tiles_added(old_size, head.size):
            resumed = begun is not None and tile.stop <= begun.size
            if not (resumed and (directory / tile.path).exists()):
                _copy(directory, log, tile)
            if tile.level == 0:
                progress(tile.stop, head.size)

        # Every file is durable by now, and this rename commits them.
        _rename(directory / NEXT_CHECKPOINT, directory / CHECKPOINT)
        for tile in tiles_added(old_size, head.size):
            if tile.width == TILE_WIDTH:
                _drop_partials(directory, tile)
        return old_size, head


def _copy(directory: Path, log: TiledLog, tile: Tile) -> None:
    """Copy one tile. Its bundle goes first, so that a tile on disk means both are."""
    if tile.level == 0:
        _write(directory, tile.bundle_path, format_bundle(log.bundle(tile)))
    _write(directory, tile.path, log.hashes(tile))


def _drop_partials(directory: Path, tile: Tile) -> None:
    for path in (tile.path, tile.bundle_path) if tile.level == 0 else (tile.path,):
        shutil.rmtree(directory / f"{path}.p", ignore_errors=True)


def _refuse(
    directory: Path, known: Checkpoint, head: Checkpoint, note: bytes, tiles: dict[Tile, bytes]
) -> Tampered:
    """Save the evidence, and return the error to raise.

    The evidence proves, to anyone who has the key, that the log signed or served two histories.
    """
    case = _save_evidence(directory, head, note, tiles)
    return Tampered(
        f"mirror: the service shows a history of {head.size} entries that does not extend the "
        f"{known.size} held here. The mirror is unchanged, and the evidence is in {case}"
    )


def _save_evidence(directory: Path, head: Checkpoint, note: bytes, tiles: dict[Tile, bytes]) -> Path:
    case = directory / EVIDENCE / f"{head.size}-{head.root[:8].hex()}"
    if not case.exists():
        for path, data in {CHECKPOINT: note, **{tile.path: data for tile, data in tiles.items()}}.items():
            _write(directory / INCOMING, path, data)
        _rename(directory / INCOMING, case)
    return case


def _clear_incoming(directory: Path) -> None:
    shutil.rmtree(directory / INCOMING, ignore_errors=True)
    (directory / INCOMING).unlink(missing_ok=True)


def _write(directory: Path, path: str, data: bytes) -> None:
    """Write a file. After a crash it is whole or absent; after this returns it is durable."""
    _make_folder(directory)
    with (directory / INCOMING).open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    _rename(directory / INCOMING, directory / path)


def _rename(source: Path, target: Path) -> None:
    _make_folder(target.parent)
    source.replace(target)
    _sync(target.parent)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        _sync(folder.parent)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
