"""Checking every stored row of a log, a few hundred entries at a time, against its signatures.

Readers check only what they are about to use. This also covers what nobody may read for years: old
entries, the checkpoints between them, the stored hashes, and the ids that make a retry harmless.
"""

import asyncio
from collections.abc import Iterable

import asyncpg
from msgspec import Struct

from ledger.model.entries import UnreadableEntry, decode_entry
from ledger.model.errors import Tampered
from ledger.model.naming import Namings
from ledger.model.senders import id_key
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.merkle import TILE_HEIGHT, Frontier, leaf_hash
from ledger.proofs.note import Verifier
from ledger.store.database import Connection

STEP_ENTRIES = 512
_SIGNATURES_PER_YIELD = 8  # About a millisecond, after which requests get their turn.

# One statement, so one snapshot: a commit adds its entries and its checkpoint together.
_EXTENT = """
    SELECT
        (SELECT coalesce(max(position), -1) FROM ONLY log.entries WHERE ledger = $1),
        (SELECT note FROM ONLY log.checkpoints WHERE ledger = $1 ORDER BY size DESC LIMIT 1)
"""
_ROWS = """
    SELECT position, entry, leaf_hash, event_id FROM ONLY log.entries
    WHERE ledger = $1 AND position >= $2 AND position < $3 ORDER BY position
"""
_CHECKPOINTS = "SELECT size, note FROM ONLY log.checkpoints WHERE ledger = $1 AND size > $2 AND size <= $3"
_TREE_HASHES = f"""
    SELECT level, index, hash FROM pg_catalog.generate_series(1, 7) AS wanted, LATERAL (
        SELECT * FROM ONLY log.hashes WHERE ledger = $1 AND level = wanted
            AND index >= $2::bigint >> {TILE_HEIGHT} * wanted AND index < $3::bigint >> {TILE_HEIGHT} * wanted
        ORDER BY index
    ) AS completed
"""
_STRAY = f"""
    WITH signed AS (SELECT coalesce(max(size), 0) AS size FROM ONLY log.checkpoints WHERE ledger = $1)
    SELECT 'log.entries' FROM ONLY log.entries WHERE ledger = $1 AND position < 0
    UNION SELECT 'log.checkpoints' FROM ONLY log.checkpoints WHERE ledger = $1 AND size < 1
    UNION SELECT 'log.hashes' FROM ONLY log.hashes, signed WHERE ledger = $1
        AND (level NOT BETWEEN 1 AND 7 OR index < 0 OR index >= size >> {TILE_HEIGHT} * level)
"""


class Extent(Struct, frozen=True):
    """How far a log goes, by the database's own account."""

    size: int
    checkpoint: bytes | None


async def read_extent(connection: Connection, ledger: str) -> Extent:
    ((last, checkpoint),) = await _fetch(connection, _EXTENT, ledger)
    return Extent(last + 1, checkpoint)


def open_known(verifier: Verifier, *notes: bytes | None) -> list[Checkpoint]:
    """What these notes say, as far as there are any."""
    return [open_checkpoint(note, verifier) for note in notes if note is not None]


class Inspection:
    """A walk along one log. Every method raises `Tampered`, with the first bad position.

    `known` are checkpoints from outside the database, which the log has to extend. A walk that starts
    at `frontier` takes the entries before it for granted.
    """

    def __init__(
        self,
        ledger: str,
        verifier: Verifier,
        known: Iterable[Checkpoint] = (),
        frontier: Frontier | None = None,
    ) -> None:
        self._ledger = ledger
        self._verifier = verifier
        self._known = set(known)
        self._known_sizes = {each.size for each in self._known}
        self._frontier = Frontier() if frontier is None else frontier.copy()
        self._wrong_hash: int | None = None  # The last leaf under a stored hash that differs.
        self.signed = self._frontier.size  # How many entries a verified checkpoint covers,
        self.checkpoint: bytes | None = None  # and that checkpoint.
        self.namings = Namings()  # Those of the entries that have been read.
        self.suspects = range(0)  # After a root that is not the signed one: the positions that may be why.

    @property
    def size(self) -> int:
        """How many entries have been read."""
        return self._frontier.size

    async def step(self, connection: Connection, goal: int) -> None:
        """Go a little further towards `goal` entries. If the database fails, the step can be repeated."""
        start, stop = self.size, min(goal, self.size + STEP_ENTRIES)
        span = self._ledger, start, stop
        rows = await _fetch(connection, _ROWS, *span)
        notes = {row[0]: row[1] for row in await _fetch(connection, _CHECKPOINTS, *span)}
        hashes = {tuple(row) for row in await _fetch(connection, _TREE_HASHES, *span)}
        frontier = self._frontier
        signatures = 0
        for position, data, stored_hash, event_id in rows:
            if position != frontier.size:
                break
            self._check_entry(position, data, stored_hash, event_id)
            if not hashes.issuperset(frontier.extend([stored_hash])):
                self._wrong_hash = self._wrong_hash or position
            if (note := notes.get(frontier.size)) is not None:
                self._check_checkpoint(note)
                signatures += 1
                if signatures % _SIGNATURES_PER_YIELD == 0:
                    await asyncio.sleep(0)
            if frontier.size in self._known_sizes:
                self._check_known()
        if frontier.size != stop or len(rows) != stop - start:
            raise self._fault(f"the entry at position {frontier.size} is missing", frontier.size)

    async def finish(self, connection: Connection, extent: Extent) -> None:
        """Check, after the last step to `extent`, that nothing was cut from the log's end or added."""
        if self.signed < self.size:
            raise self._fault(f"no checkpoint covers the entry at position {self.signed}", self.signed)
        if extent.checkpoint is not None and extent.checkpoint != self.checkpoint:
            if self._open(extent.checkpoint).size > self.size:
                raise self._fault(f"the entry at position {self.size} is missing", self.size)
            raise self._fault(f"a checkpoint is stored beyond the last position, {self.size - 1}", self.size)
        if (known := max(self._known_sizes, default=0)) > self.size:
            raise self._fault(
                f"the entry at position {self.size} is missing: a checkpoint kept outside the database "
                f"covers {known} entries. This is a stale copy, or rows were removed",
                self.size,
            )
        if stray := await _fetch(connection, _STRAY, self._ledger):
            raise self._fault(f"{stray[0][0]} has a row that belongs to no entry", None)

    def _check_entry(
        self, position: int, data: bytes | None, stored_hash: bytes, event_id: str | None
    ) -> None:
        if not isinstance(data, bytes) or leaf_hash(data) != stored_hash:
            raise self._fault(f"the entry at position {position} does not match its hash", position)
        try:
            entry = decode_entry(data)
        except UnreadableEntry as error:
            raise self._fault(f"the row at position {position} is {error}", position) from None
        if entry.position != position:
            raise self._fault(f"the row at position {position} holds another position's entry", position)
        if id_key(entry) != event_id:
            raise self._fault(f"the event_id stored at position {position} is not its entry's", position)
        if named := self.namings.after(entry):
            self.namings.put(*named)

    def _check_checkpoint(self, note: bytes) -> None:
        """Check a stored checkpoint against the entries read so far.

        Only the signature can tell a changed entry from a changed hash above it.
        """
        checkpoint = self._open(note)
        frontier = self._frontier
        first, last = self.signed, frontier.size - 1
        if checkpoint.size != frontier.size:
            raise self._fault(f"the checkpoint stored after position {last} is of another size", first)
        if checkpoint.root != frontier.root():
            self.suspects = range(first, last + 1)
            which = (
                f"the entry at position {first}"
                if first == last
                else f"an entry at positions {first} to {last}"
            )
            raise self._fault(f"{which} is not the one signed", first)
        if (position := self._wrong_hash) is not None:
            raise self._fault(f"a tree hash that ends at position {position} is missing or wrong", position)
        self.signed, self.checkpoint = frontier.size, note

    def _check_known(self) -> None:
        frontier = self._frontier
        if any(each.size == frontier.size and each.root != frontier.root() for each in self._known):
            raise self._fault(
                f"its first {frontier.size} entries are not those of a checkpoint kept outside the database",
                None,
            )

    def _open(self, note: bytes) -> Checkpoint:
        try:
            return open_checkpoint(note, self._verifier)
        except Tampered as error:
            raise self._fault(f"from position {self.signed} on, {error}", self.signed) from None

    def _fault(self, detail: str, position: int | None) -> Tampered:
        return Tampered(f"ledger {self._ledger}: {detail}", position)


async def _fetch(connection: Connection, query: str, ledger: str, *span: int) -> list[asyncpg.Record]:
    """Run a query. A page that fails PostgreSQL's own checksum is damage, not an outage."""
    try:
        return await connection.fetch(query, ledger, *span)
    except (asyncpg.DataCorruptedError, asyncpg.IndexCorruptedError) as error:
        raise Tampered(f"ledger {ledger}: its rows are damaged on disk: {error}", *span[:1]) from None
