from functools import cache

import pytest

from ledger.model.errors import Tampered
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import (
    check_consistency,
    check_inclusion,
    leaf_hash,
    node_hash,
    prove_consistency,
    prove_inclusion,
    root_of,
)
from ledger.proofs.tiles import (
    Tile,
    check_full_tile,
    check_tiles,
    format_bundle,
    open_bundle,
    parse_path,
    split_hashes,
    subtrees_in,
    tiles_added,
    tiles_for,
)
from tests.support.logs import SIGNER, MemoryLog, numbered, plain_root


@cache
def log_of(size):
    log = MemoryLog(SIGNER, numbered(size))
    return log.entries, open_checkpoint(log.note, SIGNER.verifier).root, cache(log.file)


@pytest.mark.parametrize(
    ("tile", "path"),
    [
        (Tile(0, 5), "tile/0/005"),
        (Tile(1, 1000, 255), "tile/1/x001/000.p/255"),
        (Tile(63, 1234067, 1), "tile/63/x001/x234/067.p/1"),
    ],
)
def test_a_tile_has_the_path_that_c2sp_gives_it(tile, path):
    assert tile.path == path
    assert parse_path(path) == (tile, False)


def test_a_bundle_lies_beside_its_tile():
    assert parse_path("tile/entries/x001/000.p/7") == (Tile(0, 1000, 7), True)


@pytest.mark.parametrize(
    "path",
    [
        *("0/5", "0/0005", "00/005", "64/000", "-1/000", "0/x000/005", "0/001/000", "0/x001", "data/000"),
        *("0/000.p/0", "0/000.p/256", "0/000.p/257", "0/000.p/01", "0/000.p", "0/000/", "0/000\n"),
        *("0/\u0660\u0660\u0660", "0/../0/000", "0/" + "x001/" * 7 + "000"),
    ],
)
def test_a_path_has_one_spelling(path):
    assert parse_path(f"tile/{path}") is None


def test_a_log_has_the_tiles_that_c2sp_lists():
    assert [tile.path for tile in tiles_added(0, 256)] == ["tile/0/000", "tile/1/000.p/1"]
    tiles = list(tiles_added(0, 70_000))
    assert len(tiles) == 277
    assert [tile for tile in tiles if tile.width < 256] == [Tile(0, 273, 112), Tile(1, 1, 17), Tile(2, 0, 1)]
    assert list(tiles_added(70_000, 70_001)) == [Tile(0, 273, 113)]


@pytest.mark.parametrize("size", [1, 2, 255, 256, 257, 512, 1000, 65_536, 66_000])
def test_the_tiles_for_a_position_prove_it_and_the_log_that_ended_there(size):
    entries, root, file = log_of(size)
    for position in {0, 1, 254, 255, 256, 511, 700, 65_535, size - 1} & set(range(size)):
        tiles = {tile: file(tile.path) for tile in tiles_for(size, [position])}
        check_tiles(size, root, tiles)
        subtrees = subtrees_in(size, tiles)
        proof = prove_inclusion(position, size, subtrees)
        check_inclusion(position, size, leaf_hash(entries[position]), root, proof)
        old_size = position + 1
        proof = prove_consistency(old_size, size, subtrees)
        check_consistency(old_size, plain_root(entries[:old_size]), size, root, proof)


def test_no_tile_can_be_changed_cut_lengthened_or_left_out():
    _, root, file = log_of(66_000)
    tiles = {tile: file(tile.path) for tile in tiles_for(66_000, [300])}
    assert len(tiles) == 5
    for tile, data in tiles.items():
        for wrong in (bytes(32) + data[32:], data[:-32] + bytes(32), data[:-32], data + bytes(32), b""):
            with pytest.raises(Tampered):
                check_tiles(66_000, root, {**tiles, tile: wrong})
        if tile != Tile(0, 1):
            with pytest.raises(Tampered, match="is missing"):
                check_tiles(66_000, root, {other: tiles[other] for other in tiles if other != tile})


def test_a_tile_that_the_log_lacks_is_not_waved_through():
    _, root, file = log_of(2)
    with pytest.raises(Tampered, match="does not fit a log of 2 entries"):
        check_tiles(2, root, {Tile(0, 0, 2): file("tile/0/000.p/2"), Tile(0, 1, 1): bytes(32)})


def test_inner_nodes_cannot_pose_as_a_full_tile():
    hashes = split_hashes(log_of(256)[2]("tile/0/000"))
    halves = root_of(hashes[:128]), root_of(hashes[128:])
    with pytest.raises(Tampered):
        check_full_tile(Tile(0, 0), b"".join(halves), node_hash(*halves))


def test_a_bundle_holds_entries_from_empty_to_the_longest():
    entries = [b"", b"x" * 65_535, b"\0"]
    assert open_bundle(Tile(0, 0, 3), format_bundle(entries), b"".join(map(leaf_hash, entries))) == entries


def test_damage_to_a_bundle_names_the_entry_that_it_hit():
    entries = [b"abc", b"def", b""]
    data, hashes = format_bundle(entries), b"".join(map(leaf_hash, entries))
    for at in range(len(data)):
        for wrong in (data[:at], data[:at] + b"\x01" + data[at + 1 :]):
            with pytest.raises(Tampered) as caught:
                open_bundle(Tile(0, 1, 3), wrong, hashes)
            assert caught.value.position == 256 + at // 5
    with pytest.raises(Tampered, match="more than its 3 entries"):
        open_bundle(Tile(0, 1, 3), data + b"\0\0", hashes)
