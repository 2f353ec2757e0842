"""The stored projections against a fresh replay of the log. This only reads.

Each stored fact belongs to a position: the one at which a row began or ended, or the one that an index
names. A keyed hash of the fact is added to that position's sum, and the replay takes the hash of each
fact of its own away again. A sum that is left names a position, and the cost is 8 bytes an entry.
"""

import secrets
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing
from hashlib import blake2b
from typing import Any, get_args

import msgspec
from msgspec import Struct

from ledger.model.entries import Outcome, decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import log, verified
from ledger.store.database import LONG_QUERY_SECONDS, Connection, Database
from projections.builtin.acl import MEMBERS, NODES, ROWS, AclProjection, Table
from projections.builtin.history import ENTRY_COLUMNS, HistoryProjection, hour_of
from projections.builtin.interval_index import OPEN, block_of
from projections.engine import builds
from projections.engine.builds import ProjectionBuild
from projections.engine.projection import Projection

FETCHED_ROWS = 5000

_encode = msgspec.msgpack.Encoder().encode


class Mismatch(Struct, frozen=True):
    """The first position at which a stored projection differs from the log."""

    ledger: str
    projection: str
    position: int

    def __str__(self) -> str:
        return (
            f"ledger {self.ledger}: the {self.projection} projection differs from the log "
            f"at position {self.position}; `acl-ledger rebuild {self.projection}` mends it"
        )


async def compare(
    db: Database, ledger: str, verifier: Verifier, progress: Callable[[int], object] | None = None
) -> list[Mismatch]:
    """The first bad position of each built-in projection, as far as it has got. Lag is no mismatch."""
    async with db.connection() as connection:
        await connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        head = (await log.read_heads(connection, [ledger])).get(ledger)
        size = 0 if head is None else open_checkpoint(head[1], verifier).size
        all_checksums = [
            kind(build, size)
            for build in await builds.read(connection, ledger)
            for kind in (_AclChecksums, _HistoryChecksums)
            if (build.stage, build.projection, build.version)
            == ("live", kind.projection.name, kind.projection.version)
        ]
        for checksums in all_checksums:
            await checksums.add_stored(connection)
        await connection.execute("COMMIT")
        if head is not None and all_checksums:
            chunks = verified.follow(connection, ledger, verifier, Frontier(), head[1])
            async with aclosing(chunks):
                await _replay(chunks, all_checksums, progress)
    return [
        Mismatch(ledger, checksums.projection.name, position)
        for checksums in all_checksums
        if (position := checksums.first_bad()) is not None
    ]


async def _replay(
    chunks: AsyncIterator[verified.Chunk],
    all_checksums: Sequence["_Checksums"],
    progress: Callable[[int], object] | None,
) -> None:
    state = State()
    async for chunk in chunks:
        batches = [(checksums, checksums.projection(checksums.build.id)) for checksums in all_checksums]
        for data in chunk.entries:
            entry = decode_entry(data)
            changes = fold(state, entry)
            for checksums, batch in batches:
                if entry.position < checksums.build.size:
                    batch.apply(entry, changes, state)
        for checksums, batch in batches:
            checksums.subtract_replayed(batch)
        if progress is not None:
            progress(chunk.frontier.size)


class _Checksums(ABC):
    """For each position of one build, the hashes of its stored facts less those of its replayed ones."""

    projection: type[Projection]

    def __init__(self, build: ProjectionBuild, log_size: int) -> None:
        self.build = build
        self._end = max(0, min(build.size, log_size))  # Whatever is out of range is charged to this one.
        self._sums = array("Q", bytes(8 * (self._end + 1)))
        self._key = secrets.token_bytes(16)
        if build.size != self._end:
            self.count(1, self._end, "a cursor beyond the log")

    @abstractmethod
    async def add_stored(self, connection: Connection) -> None: ...

    @abstractmethod
    def subtract_replayed(self, batch: Any) -> None: ...

    def first_bad(self) -> int | None:
        return next((position for position, left in enumerate(self._sums) if left), None)

    def count(self, sign: int, position: int | None, *fact: object) -> None:
        """Add a fact's hash to the sum of its position, or with a `sign` of -1 subtract it."""
        digest = blake2b(_encode(fact), digest_size=8, key=self._key).digest()
        if position is None or not 0 <= position < self._end:
            position = self._end
        self._sums[position] = (self._sums[position] + sign * int.from_bytes(digest)) % 2**64

    async def stored(
        self, connection: Connection, table: str, columns: Sequence[str], order: str = ""
    ) -> AsyncIterator[tuple[Any, ...]]:
        query = (
            f"SELECT {', '.join(columns)} FROM projections.{table} WHERE build = {self.build.id:d} {order}"
        )
        await connection.execute(f"DECLARE {table} NO SCROLL CURSOR FOR {query}")
        while rows := await connection.fetch(
            f"FETCH {FETCHED_ROWS} FROM {table}", timeout=LONG_QUERY_SECONDS
        ):
            for row in rows:
                yield tuple(row)


class _AclChecksums(_Checksums):
    projection = AclProjection

    async def add_stored(self, connection: Connection) -> None:
        tables: tuple[Table[Any], ...] = NODES, ROWS, MEMBERS
        for table in tables:
            async for record in self.stored(connection, table.name, table.columns):
                self._count_period(1, table, record)
        async for id, since, version in self.stored(connection, "acl_versions", ("id", "since", "version")):
            self.count(1, since, "version", id, version)

    def subtract_replayed(self, batch: AclProjection) -> None:
        for periods in (batch.nodes, batch.rows, batch.members):
            for record in periods.records():
                self._count_period(-1, periods.table, record)
            for _, until, *key in periods.ended:
                self.count(-1, until, "end", periods.table.name, True, key)
        for (id, since), version in batch.versions.items():
            self.count(-1, since, "version", id, version)

    def _count_period(self, sign: int, table: Table[Any], record: tuple[Any, ...]) -> None:
        _, since, until, block, *values = record
        self.count(sign, since, "begin", table.name, values)
        if until is not None or block != OPEN:
            is_findable = until is not None and 0 <= since < until and block == block_of(since, until)
            self.count(sign, until, "end", table.name, is_findable, values[: len(table.key)])


class _HistoryChecksums(_Checksums):
    projection = HistoryProjection

    def __init__(self, build: ProjectionBuild, log_size: int) -> None:
        super().__init__(build, log_size)
        self._hours: Counter[tuple[int, str]] = Counter()

    async def add_stored(self, connection: Connection) -> None:
        async for record in self.stored(connection, "history_entries", ENTRY_COLUMNS):
            self.count(1, record[1], record)
        last: tuple[str, int] = "", 0
        columns = ("term", "first", "positions")
        order = "AND term > '' ORDER BY term, first"
        async for term, first, positions in self.stored(connection, "history_terms", columns, order):
            if positions[:1] != [first] or (term, first) <= last:  # A search would overlook such a run.
                self.count(1, first, "a run out of place")
            for position in positions:
                self.count(1, position, term)
            last = term, max((position or 0 for position in positions), default=first)
        outcomes = get_args(Outcome)
        async for hour, *counts in self.stored(connection, "history_hours", ("hour", *outcomes)):
            self._hours.update(dict(zip([(hour_of(hour), each) for each in outcomes], counts, strict=True)))

    def subtract_replayed(self, batch: HistoryProjection) -> None:
        for record in batch.entries:
            self.count(-1, record[1], record)
        for term, positions in batch.terms():
            for position in positions:
                self.count(-1, position, term)
        for hour, counts in batch.hours().items():
            self._hours.subtract({(hour, outcome): count for outcome, count in counts.items()})

    def first_bad(self) -> int | None:
        """The first bad position. A wrong count belongs to no one entry, so it is charged to the end."""
        position = super().first_bad()
        return self._end if position is None and any(self._hours.values()) else position
