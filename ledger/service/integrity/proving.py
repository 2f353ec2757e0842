"""Tiles, proofs and receipts. What the database gives is checked against a checkpoint held in memory."""

import asyncio
from collections.abc import Collection, Sequence
from functools import cache

from ledger.model.errors import Invalid, NotFound
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.merkle import HASH_BYTES, Subtrees, prove_consistency, prove_inclusion
from ledger.proofs.receipt import Proof, format_proof
from ledger.proofs.tiles import Tile, format_bundle, subtrees_in, tile_at, tiles_for
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.store import verified
from ledger.wire.ledgers import Receipt


def checkpoint(service: Service, ledger: LiveLedger, *, witnessed: bool = False) -> bytes:
    """Return the last checkpoint, or the last that was cosigned, with whatever cosignatures it has."""
    note = service.witnesses.last_cosigned(ledger) if witnessed else ledger.tip.checkpoint
    assert note is not None
    return service.witnesses.with_cosignatures(ledger, note)


async def tile(service: Service, ledger: LiveLedger, wanted: Tile) -> bytes:
    """Read a tile of hashes. Any width that it has ever had is served, and for ever."""
    _require_tile(ledger, wanted)
    size = ledger.size
    root = ledger.tip.frontier.root()
    async with ledger.reading(service.db) as connection:
        tiles = await verified.read_tiles(
            connection, ledger.name, size, root, tiles_for(size, [wanted.start])
        )
    return tiles[tile_at(size, wanted.level, wanted.index)][: wanted.width * HASH_BYTES]


async def bundle(service: Service, ledger: LiveLedger, wanted: Tile) -> bytes:
    """Read the entries of one tile, as an entry bundle."""
    _require_tile(ledger, wanted)
    positions = range(wanted.start, wanted.stop)
    stored = await entries(service, ledger, positions)
    return format_bundle(stored[position] for position in positions)


async def entries(service: Service, ledger: LiveLedger, positions: Collection[int]) -> dict[int, bytes]:
    """Read the bytes of the entries at these positions, verified."""
    return await ledger.read_entries(service.db, positions)


async def proofs(service: Service, ledger: LiveLedger, note: bytes, positions: Collection[int]) -> list[str]:
    """Make a tlog-proof for each position, leading to this checkpoint."""
    tree = open_checkpoint(note, ledger.verifier)
    if (last := max(positions, default=-1)) >= tree.size:
        raise Invalid(
            f"is {last}, and the checkpoint covers only positions 0 to {tree.size - 1}", field="position"
        )
    subtrees = await _subtrees(service, ledger, tree, positions)
    each = (Proof(position, prove_inclusion(position, tree.size, subtrees), note) for position in positions)
    return await asyncio.to_thread(list, map(format_proof, each))  # A batch may ask for thousands.


async def receipts(service: Service, ledger: LiveLedger, positions: Sequence[int]) -> list[Receipt]:
    """Make a receipt for each position.

    The entries are read back, so a receipt also shows that the database stored what was signed.
    """
    stored = await entries(service, ledger, set(positions))
    texts = await proofs(service, ledger, checkpoint(service, ledger), positions)
    return [Receipt(stored[position], text) for position, text in zip(positions, texts, strict=True)]


async def consistency(service: Service, ledger: LiveLedger, old_size: int, tree: Checkpoint) -> list[bytes]:
    """Prove that a tree extends the log's first `old_size` entries."""
    if old_size in (0, tree.size):
        return []
    return prove_consistency(old_size, tree.size, await _subtrees(service, ledger, tree, [old_size - 1]))


async def _subtrees(
    service: Service, ledger: LiveLedger, tree: Checkpoint, positions: Collection[int]
) -> Subtrees:
    wanted = tiles_for(tree.size, positions)
    async with ledger.reading(service.db) as connection:
        tiles = await verified.read_tiles(connection, ledger.name, tree.size, tree.root, wanted)
    return cache(subtrees_in(tree.size, tiles))


def _require_tile(ledger: LiveLedger, wanted: Tile) -> None:
    if wanted.stop > ledger.size:
        raise NotFound(f"a log of {ledger.size} entries has no such tile", field="path")
