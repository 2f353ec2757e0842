"""Reading the log without trusting the database: nothing is returned that a signature does not cover."""

from collections.abc import AsyncGenerator, Collection, Iterable

from msgspec import Struct

from ledger.model.errors import Tampered
from ledger.proofs.checkpoint import check_not_retired, open_checkpoint
from ledger.proofs.key_chain import RetiredKey
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.proofs.note import Verifier
from ledger.proofs.tiles import HASH_BYTES, TILE_WIDTH, Tile, check_tiles, tiles_for
from ledger.store import log
from ledger.store.database import Connection
from ledger.store.heads import ShortLog
from ledger.turns import in_turns, paced

CHUNK_ENTRIES = 2048


class Chunk(Struct, frozen=True):
    """Consecutive entries, the tree once they are in it, and the checkpoint that covers them."""

    entries: list[bytes]
    frontier: Frontier
    checkpoint: bytes


async def follow(
    connection: Connection,
    ledger: str,
    verifier: Verifier,
    frontier: Frontier,
    head: bytes,
    chunk_entries: int = CHUNK_ENTRIES,
) -> AsyncGenerator[Chunk, None]:
    """The entries between `frontier` and the checkpoint `head`, a few commits at a time.

    Raises `Tampered` if `head` is behind `frontier`, or does not continue it.
    """
    goal = open_checkpoint(head, verifier)
    if goal.size < frontier.size:
        raise Tampered(
            f"ledger {ledger}: the database holds {goal.size} entries, but {frontier.size} were signed",
            goal.size,
        )
    if goal.size == frontier.size and goal.root != frontier.root():
        raise Tampered(f"ledger {ledger}: the database holds another history of {goal.size} entries")
    if frontier.size == 0:
        _learn_first_key(await log.read_checkpoint_from(connection, ledger, 0), verifier)
    while frontier.size < goal.size:
        note = head
        step = goal
        start = frontier.size
        if goal.size - start > chunk_entries:
            nearer = await log.read_checkpoint_from(connection, ledger, start + chunk_entries)
            if nearer is not None:
                opened = open_checkpoint(nearer, verifier)
                if start < opened.size < goal.size:
                    note, step = nearer, opened
        entries = await log.read_entries(connection, ledger, start, step.size)
        hashes = [leaf_hash(entry) for entry in entries]
        frontier = frontier.copy()
        frontier.extend(hashes)
        if frontier.size != step.size or frontier.root() != step.root:
            raise await _locate(connection, ledger, start, step.size, hashes)
        check_not_retired(goal, entries)
        yield Chunk(entries, frontier, note)


def whole(short: ShortLog, verifier: Verifier) -> Chunk | None:
    """As `follow` from the start, for a log that has been read. None if its entries are not all there."""
    goal = open_checkpoint(short.head, verifier)
    if short.first_checkpoint != short.head:
        _learn_first_key(short.first_checkpoint, verifier)
    frontier = Frontier()
    frontier.extend([leaf_hash(entry) for entry in short.entries])
    if not short.entries or frontier.size != goal.size or frontier.root() != goal.root:
        return None
    check_not_retired(goal, short.entries)
    return Chunk(short.entries, frontier, short.head)


async def read_tiles(
    connection: Connection, ledger: str, size: int, root: bytes, wanted: Iterable[Tile]
) -> dict[Tile, bytes]:
    """Tiles of the tree with this size and root. `wanted` is what `tiles_for` names."""
    tiles = await log.read_tiles(connection, ledger, wanted)
    check_tiles(size, root, tiles)
    return tiles


async def read_entries_at(
    connection: Connection, ledger: str, size: int, root: bytes, positions: Collection[int]
) -> dict[int, bytes]:
    """The entries at these positions, each shown to be in the tree with this size and root."""
    if (last := max(positions, default=-1)) >= size:
        raise Tampered(f"ledger {ledger}: no checkpoint covers the entry at position {last}", last)
    tiles = await read_tiles(connection, ledger, size, root, tiles_for(size, positions))
    leaves = {tile.index: hashes for tile, hashes in tiles.items() if tile.level == 0}
    entries = await log.read_entries_at(connection, ledger, positions)

    def check() -> None:
        for position in paced(sorted(positions), 16):
            index, offset = divmod(position, TILE_WIDTH)
            signed = leaves[index][offset * HASH_BYTES : (offset + 1) * HASH_BYTES]
            if position not in entries or leaf_hash(entries[position]) != signed:
                raise Tampered(
                    f"ledger {ledger}: the entry at position {position} is not the one signed", position
                )

    await in_turns(check)
    return entries


def _learn_first_key(first: bytes | None, verifier: Verifier) -> None:
    """Open the first checkpoint. In a ledger that began after a rotation, no entry tells of that."""
    try:
        open_checkpoint(first or b"", verifier)
    except RetiredKey:
        raise
    except Tampered:
        pass  # Nothing rests on it, and an inspection reports it.


async def _locate(
    connection: Connection, ledger: str, start: int, stop: int, hashes: list[bytes]
) -> Tampered:
    """Name the entry that broke a root, if its stored leaf hash gives it away."""
    stored = await log.read_hashes(connection, ledger, 0, start, stop)
    for offset, position in enumerate(range(start, stop)):
        if position not in stored:
            return Tampered(f"ledger {ledger}: the entry at position {position} is missing", position)
        if hashes[offset : offset + 1] != [stored[position]]:
            return Tampered(
                f"ledger {ledger}: the entry at position {position} does not match its hash", position
            )
    return Tampered(f"ledger {ledger}: positions {start} to {stop - 1} do not lead to the signed root", start)
