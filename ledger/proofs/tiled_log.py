"""Reading a log from its files, wherever they lie. Nothing is returned that the checkpoint does not cover."""

from collections.abc import Callable, Iterator

from ledger.model.errors import Tampered
from ledger.proofs.checkpoint import Checkpoint, check_not_retired
from ledger.proofs.merkle import HASH_BYTES
from ledger.proofs.tiles import (
    TILE_WIDTH,
    Tile,
    check_full_tile,
    check_tiles,
    open_bundle,
    parent_of,
    partial_tiles,
    subtrees_in,
    tile_at,
    tiles_for,
)

# Gives the file at a tlog-tiles path, such as `checkpoint` or `tile/0/005`. It is not trusted.
Files = Callable[[str], bytes]


class TiledLog:
    """The log that a checkpoint commits to. It keeps at most two tiles of each level in memory."""

    def __init__(self, checkpoint: Checkpoint, files: Files) -> None:
        self.checkpoint = checkpoint
        self._files = files
        self._edge = {tile: files(tile.path) for tile in partial_tiles(checkpoint.size)}
        self._last_read: dict[int, tuple[Tile, bytes]] = {}
        check_tiles(checkpoint.size, checkpoint.root, self._edge)

    def hashes(self, tile: Tile) -> bytes:
        """A tile of this log, as it is now or as it was at any smaller size."""
        widest = tile_at(self.checkpoint.size, tile.level, tile.index)
        if tile.width > widest.width:
            raise Tampered(f"{tile.path}: lies beyond the {self.checkpoint.size} entries of the checkpoint")
        data = self._full_tile(widest) if widest.width == TILE_WIDTH else self._edge[widest]
        return data[: tile.width * HASH_BYTES]

    def bundle(self, tile: Tile) -> list[bytes]:
        """The entries under a level-0 tile, checked against its hashes."""
        hashes = self.hashes(tile)
        entries = open_bundle(tile, self._files(tile.bundle_path), hashes)
        check_not_retired(self.checkpoint, entries)
        return entries

    def entries(self, start: int = 0) -> Iterator[bytes]:
        """Every entry from the position `start` on."""
        while start < self.checkpoint.size:
            tile = tile_at(self.checkpoint.size, 0, start // TILE_WIDTH)
            yield from self.bundle(tile)[start - tile.start :]
            start = tile.stop

    def tiles_up_to(self, size: int) -> dict[Tile, bytes]:
        """The tiles that show what root this log had at a smaller size."""
        return {tile: self.hashes(tile) for tile in tiles_for(self.checkpoint.size, [size - 1])}

    def extends(self, earlier: Checkpoint) -> bool:
        """Whether this log begins with the log of an earlier checkpoint."""
        if earlier.size > self.checkpoint.size:
            return False
        subtrees = subtrees_in(self.checkpoint.size, self.tiles_up_to(earlier.size))
        return subtrees(0, earlier.size) == earlier.root

    def _full_tile(self, tile: Tile) -> bytes:
        last, data = self._last_read.get(tile.level, (None, b""))
        if last != tile:
            parent = self.hashes(parent_of(self.checkpoint.size, tile))
            data = self._files(tile.path)
            check_full_tile(tile, data, parent)
            self._last_read[tile.level] = tile, data
        return data
