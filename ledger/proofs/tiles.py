"""Tiles and entry bundles (c2sp.org/tlog-tiles): a log as files that never change.

    tile/L/N[.p/W]          hashes; number j is the root over the 256^L leaves from (256 N + j) 256^L
    tile/entries/N[.p/W]    the entries of the level-0 tile N, each after its length in two bytes

A full tile holds 256 hashes, and its root is a hash of the tile above. The last tile of each level
may be partial, with W hashes. Together, the partial tiles give the root of the tree.
N is written in groups of three digits: 1234067 is x001/x234/067.
"""

import re
from collections.abc import Iterable, Iterator, Mapping

from msgspec import Struct

from ledger.model.errors import Tampered
from ledger.proofs.merkle import HASH_BYTES as HASH_BYTES
from ledger.proofs.merkle import (
    TILE_HEIGHT,
    Subtrees,
    join_subtrees,
    leaf_hash,
    perfect_subtrees,
    root_of,
)

TILE_WIDTH = 1 << TILE_HEIGHT
MAX_LEVEL = 63
LENGTH_BYTES = 2
MAX_BUNDLE_BYTES = TILE_WIDTH * (LENGTH_BYTES + 0xFFFF)

_PATH = re.compile(r"tile/(entries|[0-9]{1,2})/((?:x[0-9]{3}/){0,6}[0-9]{3})(?:\.p/([0-9]{1,3}))?")


class Tile(Struct, frozen=True, order=True):
    """The address of a tile: its level, its index in that level, and how many hashes it holds."""

    level: int
    index: int
    width: int = TILE_WIDTH

    @property
    def start(self) -> int:
        """The position of the first entry under this tile."""
        return self.index * TILE_WIDTH << self.level * TILE_HEIGHT

    @property
    def stop(self) -> int:
        """The size of the smallest log that has this tile."""
        return self.start + (self.width << self.level * TILE_HEIGHT)

    @property
    def path(self) -> str:
        return f"tile/{self.level}/{self._name()}"

    @property
    def bundle_path(self) -> str:
        return f"tile/entries/{self._name()}"

    def _name(self) -> str:
        *groups, last = (group.zfill(3) for group in f"{self.index:,}".split(","))
        name = "".join(f"x{group}/" for group in groups) + last
        return name if self.width == TILE_WIDTH else f"{name}.p/{self.width}"


def parse_path(path: str) -> tuple[Tile, bool] | None:
    """The tile that a path names and whether it is the bundle, or None if that is not its one spelling."""
    if not (match := _PATH.fullmatch(path)):
        return None
    is_bundle = match[1] == "entries"
    index = int(match[2].replace("x", "").replace("/", ""))
    tile = Tile(0 if is_bundle else int(match[1]), index, int(match[3] or TILE_WIDTH))
    exists = tile.level <= MAX_LEVEL and 0 < tile.width <= TILE_WIDTH
    return (tile, is_bundle) if exists and path == (tile.bundle_path if is_bundle else tile.path) else None


def split_hashes(data: bytes) -> list[bytes]:
    return [data[offset : offset + HASH_BYTES] for offset in range(0, len(data), HASH_BYTES)]


def format_bundle(entries: Iterable[bytes]) -> bytes:
    return b"".join(len(entry).to_bytes(LENGTH_BYTES) + entry for entry in entries)


def open_bundle(tile: Tile, data: bytes, hashes: bytes) -> list[bytes]:
    """The entries of a bundle, if they have the hashes of its level-0 tile."""
    entries = []
    offset = 0
    for position, signed in enumerate(split_hashes(hashes), tile.start):
        start = offset + LENGTH_BYTES
        offset = start + int.from_bytes(data[offset:start])
        entries.append(data[start:offset])
        if offset > len(data) or leaf_hash(entries[-1]) != signed:
            raise Tampered(
                f"{tile.bundle_path}: the entry at position {position} is not the one signed", position
            )
    if offset != len(data):
        raise Tampered(f"{tile.bundle_path}: holds more than its {tile.width} entries")
    return entries


def tile_at(size: int, level: int, index: int) -> Tile:
    """This tile as a log of `size` entries has it. If it has none of it, the width is 0."""
    hashes = (size >> level * TILE_HEIGHT) - index * TILE_WIDTH
    return Tile(level, index, max(0, min(hashes, TILE_WIDTH)))


def level_count(size: int) -> int:
    return -(-size.bit_length() // TILE_HEIGHT)


def partial_tiles(size: int) -> list[Tile]:
    """The right edge of the tree, from the top down."""
    levels = reversed(range(level_count(size)))
    edge = (tile_at(size, level, size >> (level + 1) * TILE_HEIGHT) for level in levels)
    return [tile for tile in edge if tile.width]


def tiles_added(old_size: int, size: int) -> Iterator[Tile]:
    """The tiles that a log gains, or widens, as it grows from one size to another."""
    for level in range(level_count(size)):
        old_count, count = old_size >> level * TILE_HEIGHT, size >> level * TILE_HEIGHT
        if old_count < count:
            indexes = range(old_count // TILE_WIDTH, (count - 1) // TILE_WIDTH + 1)
            yield from (tile_at(size, level, index) for index in indexes)


def tiles_for(size: int, positions: Iterable[int]) -> set[Tile]:
    """The level-0 tiles of these positions, and all tiles that tie them to the root."""
    tiles = set(partial_tiles(size))
    indexes = {position for position in positions if 0 <= position < size}
    for level in range(level_count(size)):
        indexes = {index // TILE_WIDTH for index in indexes}
        tiles.update(tile for index in indexes if (tile := tile_at(size, level, index)).width)
    return tiles


def check_tiles(size: int, root: bytes, tiles: Mapping[Tile, bytes]) -> None:
    """Check that each tile belongs to the tree with this size and root. `tiles_for` says which to give."""
    for tile, data in sorted(tiles.items()):
        if tile != tile_at(size, tile.level, tile.index) or len(data) != tile.width * HASH_BYTES:
            raise Tampered(f"{tile.path}: has {len(data)} bytes, and does not fit a log of {size} entries")
    if subtrees_in(size, tiles)(0, size) != root:
        paths = ", ".join(tile.path for tile in partial_tiles(size)) or "the empty log"
        raise Tampered(f"{paths}: the hashes do not lead to the signed root")
    for tile, data in sorted(tiles.items(), reverse=True):
        if tile.width == TILE_WIDTH:
            check_full_tile(tile, data, _require_tile(tiles, parent_of(size, tile)))


def parent_of(size: int, tile: Tile) -> Tile:
    return tile_at(size, tile.level + 1, tile.index // TILE_WIDTH)


def check_full_tile(tile: Tile, data: bytes, parent: bytes) -> None:
    """Check that a full tile's root is the hash that its parent tile has for it."""
    offset = tile.index % TILE_WIDTH * HASH_BYTES
    signed = parent[offset : offset + HASH_BYTES]
    # The length matters: the two hashes below the root would lead to it as well.
    if len(data) != TILE_WIDTH * HASH_BYTES or root_of(split_hashes(data)) != signed:
        raise Tampered(
            f"{tile.path}: the hashes of positions {tile.start} to {tile.stop - 1} are not those signed",
            tile.start,
        )


def subtrees_in(size: int, tiles: Mapping[Tile, bytes]) -> Subtrees:
    """Read a tree's nodes from its tiles, for `prove_inclusion` and `prove_consistency`.

    `tiles_for(size, [n])` holds all that the proof for position n needs, or that from size n + 1.
    """
    return lambda start, stop: join_subtrees(_perfect_roots(size, tiles, start, stop))


def _perfect_roots(size: int, tiles: Mapping[Tile, bytes], start: int, stop: int) -> list[bytes]:
    roots = []
    for first, height in perfect_subtrees(start, stop):
        level, height_in_tile = divmod(height, TILE_HEIGHT)
        index, offset = divmod(first >> level * TILE_HEIGHT, TILE_WIDTH)
        from_first = _require_tile(tiles, tile_at(size, level, index))[offset * HASH_BYTES :]
        roots.append(root_of(split_hashes(from_first[: HASH_BYTES << height_in_tile])))
    return roots


def _require_tile(tiles: Mapping[Tile, bytes], tile: Tile) -> bytes:
    if tile not in tiles:
        raise Tampered(f"{tile.path}: is missing")
    return tiles[tile]
