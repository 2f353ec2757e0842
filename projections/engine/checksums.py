"""Finding the first position at which a build's rows are not those that a replay gives.

Each stored fact belongs to a position: the one at which a row began or ended, or the one that an index
names. A keyed hash of the fact is added to that position's sum, and the replay takes the hash of each
fact of its own away again. A sum that is left names a position, and the cost is 8 bytes an entry.
"""

import secrets
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime, timedelta
from hashlib import blake2b
from typing import Any, get_args
from zlib import crc32

import msgspec

from ledger.model.entries import Outcome
from ledger.model.points import BEFORE_ALL
from ledger.store.database import LONG_QUERY_SECONDS, Connection
from projections.builtin import packing
from projections.builtin.acl import MEMBERS, NODES, ROWS, AclProjection, Table
from projections.builtin.history import ENTRY_COLUMNS, HistoryProjection, hour_of
from projections.builtin.interval_index import OPEN, block_of
from projections.engine.builds import ProjectionBuild
from projections.engine.projection import Projection

FETCHED_ROWS = 5000

_POSTGRES_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_EPOCH_HOUR = hour_of(_POSTGRES_EPOCH)
# Times are compared as bytes, since a column can hold one that Python cannot.
_ENTRY_VALUES = [
    packing.DIFFERENCE
    if each == "difference"
    else f"timestamptz_send({each})"
    if each.endswith("_at")
    else each
    for each in ENTRY_COLUMNS
]
_IS_UNUSED = """AND NOT EXISTS (
    SELECT FROM projections.acl_nodes WHERE build = acl_shared.build AND acl = acl_shared.since AND acl > 0
)"""

_encode = msgspec.msgpack.Encoder().encode


class Checksums(ABC):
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
        self, connection: Connection, source: str, columns: Sequence[str], rest: str = ""
    ) -> AsyncIterator[tuple[Any, ...]]:
        """Yield the build's rows of a table or a subquery. `rest` is the end of the query."""
        query = f"SELECT {', '.join(columns)} FROM {source} WHERE build = {self.build.id:d} {rest}"
        cursor = f"stored_{crc32(source.encode())}"  # asyncpg remembers the columns that a FETCH has given.
        await connection.execute(f"DECLARE {cursor} NO SCROLL CURSOR FOR {query}")
        while rows := await connection.fetch(
            f"FETCH {FETCHED_ROWS} FROM {cursor}", timeout=LONG_QUERY_SECONDS
        ):
            for row in rows:
                yield tuple(row)


class _AclChecksums(Checksums):
    projection = AclProjection

    async def add_stored(self, connection: Connection) -> None:
        tables: tuple[Table[Any], ...] = NODES, ROWS, MEMBERS
        for table in tables:
            async for record in self.stored(connection, f"projections.{table.name}", table.columns):
                self._count_period(1, table, record)
        async for record in self.stored(connection, packing.PACKED_ROWS, ROWS.columns):
            self._count_period(1, ROWS, record)
        async for (since,) in self.stored(connection, "projections.acl_shared", ("since",), _IS_UNUSED):
            self.count(1, since, "an ACL that nobody has")
        async for id, since, version in self.stored(
            connection, packing.ALL_VERSIONS, ("id", "since", "version")
        ):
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


class _HistoryChecksums(Checksums):
    projection = HistoryProjection

    def __init__(self, build: ProjectionBuild, log_size: int) -> None:
        super().__init__(build, log_size)
        self._hours: Counter[tuple[bytes, str]] = Counter()

    async def add_stored(self, connection: Connection) -> None:
        entries = self.stored(connection, "projections.history_entries", ("resource", *_ENTRY_VALUES))
        async for resource, *record in entries:
            self.count(1, record[1], record)
            if resource is not None:
                self.count(1, record[1], f"resource {resource}")
        last: tuple[str, int] = "", 0
        columns = ("term", "first", "positions")
        order = "AND term >= '' ORDER BY term, first"
        async for term, first, positions in self.stored(
            connection, "projections.history_terms", columns, order
        ):
            if (term, first) <= last or not _is_searchable(first, positions):
                self.count(1, first, "a run out of place")
            numbers = [position for position in positions if type(position) is int]
            for position in numbers:
                self.count(1, position, term)
            last = term, max(numbers, default=first)
        outcomes = get_args(Outcome)
        hours = self.stored(connection, "projections.history_hours", ("timestamptz_send(hour)", *outcomes))
        async for hour, *counts in hours:
            self._hours.update(dict(zip([(hour, each) for each in outcomes], counts, strict=True)))
            if not any(counts):
                self.count(1, None, "an empty hour")

    def subtract_replayed(self, batch: HistoryProjection) -> None:
        for build, position, effective_at, recorded_at, *rest in batch.entries:
            self.count(-1, position, (build, position, _as_sent(effective_at), _as_sent(recorded_at), *rest))
        for term, positions in batch.terms(batch.resources):
            for position in positions:
                self.count(-1, position, term)
        for hour, counts in batch.hours().items():
            start = ((hour - _EPOCH_HOUR) * 3600 * 10**6).to_bytes(8, signed=True)
            self._hours.subtract({(start, outcome): count for outcome, count in counts.items()})

    def first_bad(self) -> int | None:
        """The first bad position. A wrong count belongs to no one entry, so it is charged to the end."""
        position = super().first_bad()
        return self._end if position is None and any(self._hours.values()) else position


CHECKSUMS: dict[str, type[Checksums]] = {
    each.projection.name: each for each in (_AclChecksums, _HistoryChecksums)
}


def _as_sent(time: datetime) -> bytes:
    """Encode a time as `timestamptz_send` does. asyncpg stores the first instant of year 1 as -infinity."""
    microseconds = -(2**63) if time == BEFORE_ALL else (time - _POSTGRES_EPOCH) // _MICROSECOND
    return microseconds.to_bytes(8, signed=True)


def _is_searchable(first: int, positions: list[Any]) -> bool:
    """Whether a run is a plain list that rises from `first`. A search relies on that."""
    are_numbers = all(type(position) is int for position in positions)
    return are_numbers and positions[:1] == [first] and positions == sorted(positions)
