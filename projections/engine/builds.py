"""The SQL of `projections.builds`: cursors, failures, and the steps of a rebuild."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

from ledger.model.divergence import Divergence, describe_divergence
from ledger.model.errors import Invalid, Unavailable
from ledger.model.names import quoted
from ledger.store import log
from ledger.store.database import LONG_QUERY_SECONDS, Connection, Database
from ledger.wire import history as wire
from projections.builtin.acl import AclProjection
from projections.builtin.history import HistoryProjection
from projections.engine.projection import Projection

BUILT_IN_VERSIONS = {each.name: each.version for each in (AclProjection, HistoryProjection)}

WAIT_SECONDS = 10.0
_PAUSE_SECONDS = (0.004, 0.1)  # Between two polls of a waiting reader: at first, and at most.

# Each query has one good plan, by index, and must get it however little the planner knows of a table.
_BY_INDEX = """
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_hashjoin = off;
    SET LOCAL enable_mergejoin = off; SET LOCAL enable_sort = off; SET LOCAL jit = off;
    SET LOCAL plan_cache_mode = force_generic_plan
"""
# A table may be locked for hours, as by VACUUM FULL. A reader then gives its connection to the next.
_BEGIN_READING = (
    f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '1s'; {_BY_INDEX}"
)
# A projector that freezes while it holds a cursor must not keep out the one that takes over.
_BEGIN_WRITING = f"""
    BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '30s'; {_BY_INDEX}
"""

_COLUMNS = "id, ledger, projection, version, stage, size, stopped_at, error"
_BUILDS = f"SELECT {_COLUMNS} FROM projections.builds"
_STAMP = "SELECT count(*), sum(xmin::text::bigint) FROM projections.builds"
_EDITS = "SELECT build, ledger, projection FROM projections.edits"
_IS_EDITED = f"SELECT EXISTS ({_EDITS} WHERE build = $1)"
_LIVE = f"""
    SELECT EXISTS ({_EDITS} WHERE build = builds.id), {_COLUMNS} FROM projections.builds
    WHERE ledger = $1 AND projection = $2 AND stage = 'live'
"""
_OF_LEDGER = f"{_BUILDS} WHERE ledger = $1 AND stage <> 'retired'"
_ADD = """
    INSERT INTO projections.builds (ledger, projection, version, stage) VALUES ($1, $2, $3, $4)
    ON CONFLICT DO NOTHING
"""
_MOVE = """
    UPDATE projections.builds SET size = $3, stopped_at = NULL, error = NULL
    WHERE id = $1 AND size = $2 AND stage <> 'retired' RETURNING true
"""
_STOP = "UPDATE projections.builds SET stopped_at = $2, error = $3 WHERE id = $1"
_RETIRE = "UPDATE projections.builds SET stage = 'retired' WHERE id = $1 AND stage = 'next'"
_LOCK_NEXT = "SELECT true FROM projections.builds WHERE id = $1 AND size >= $2 AND stage = 'next' FOR UPDATE"
_RETIRE_LIVE = """
    UPDATE projections.builds SET stage = 'retired' WHERE ledger = $1 AND projection = $2 AND stage = 'live'
"""
_PROMOTE = "UPDATE projections.builds SET stage = 'live' WHERE id = $1"
_TAKE_RETIRED = """
    DELETE FROM projections.builds WHERE id IN (
        SELECT id FROM projections.builds WHERE projection = $1 AND stage = 'retired' FOR UPDATE SKIP LOCKED
    ) RETURNING id
"""

Stage = Literal["live", "next", "retired"]


class ProjectionBuild(Struct):
    """One copy of a projection for one ledger. Its cursor, `size`, counts the entries that it holds."""

    id: int
    ledger: str
    projection: str
    version: int
    stage: Stage
    size: int
    stopped_at: int | None
    error: str | None

    @property
    def is_servable(self) -> bool:
        """Whether it is a live build that this release can read, and so can compare with the log."""
        return self.stage == "live" and self.version == BUILT_IN_VERSIONS.get(self.projection)


# For readers


@dataclass(frozen=True)
class ServedTables:
    """The projections' tables, and what is known against them. Readers get at them by `read_snapshot`."""

    db: Database
    divergence_of: Callable[[str, str], Divergence | None] = lambda ledger, projection: None


@asynccontextmanager
async def read_snapshot(
    tables: ServedTables, ledger: str, projection: str, position: int
) -> AsyncIterator[tuple[Connection, ProjectionBuild]]:
    """A snapshot in which a trusted build holds `position`. Raises `Unavailable` if none comes in time.

    The cursor, and whether the build has been edited, are read in the snapshot that the rows are read in.
    So they are as true of a replica as of the primary, and a rebuild that switches and clears away the old
    rows meanwhile changes nothing.
    """
    began = time.monotonic()
    while True:
        async with tables.db.connection_for(ledger) as connection, _transaction(connection, _BEGIN_READING):
            row = await connection.fetchrow(_LIVE, ledger, projection)
            build = None if row is None else ProjectionBuild(*row[1:])
            divergence = tables.divergence_of(ledger, projection)
            if row is not None and row[0]:
                raise _refusal(ledger, str(divergence or describe_divergence(projection, None)))
            obstacle = _obstacle(build, divergence, position)
            if build is not None and obstacle is None:
                yield connection, build
                return
        about = f"ledger {ledger}: the {projection} projection"
        if build is not None and divergence is not None and divergence.is_open:
            if build.id in divergence.builds:
                raise _refusal(ledger, str(divergence))
        elif build is not None and build.error is not None:
            raise Unavailable(f"{about} stopped at position {build.stopped_at}: {build.error}")
        if (waited := time.monotonic() - began) > WAIT_SECONDS:
            raise Unavailable(f"{about} {obstacle}")
        await asyncio.sleep(min(max(waited / 4, _PAUSE_SECONDS[0]), _PAUSE_SECONDS[1]))


def _obstacle(build: ProjectionBuild | None, divergence: Divergence | None, position: int) -> str | None:
    """Say what a reader has to wait for, if anything."""
    if build is None or build.size <= position:
        held = 0 if build is None else build.size
        return f"holds {held:,} entries, and has not reached position {position} yet"
    if build.projection in BUILT_IN_VERSIONS and not build.is_servable:
        return f"is of version {build.version}, which this release does not read"
    if divergence is not None and build.id in divergence.builds:
        return "is still a build that was found to be false"
    if divergence is not None and divergence.is_open:
        return "has been rebuilt, and is being compared with the log"
    return None


def _refusal(ledger: str, cause: str) -> Unavailable:
    return Unavailable(f"ledger {ledger}: {cause}, and is not served until it has been rebuilt")


async def is_edited(connection: Connection, build: int) -> bool:
    """Tell whether a build has been written to as no projector writes. The migration `edits` says how."""
    return bool(await connection.fetchval(_IS_EDITED, build))


async def read_edits(connection: Connection) -> list[tuple[int, str, str]]:
    """List each build that has ever been edited, with its ledger and its projection."""
    return [(row[0], row[1], row[2]) for row in await connection.fetch(f"{_EDITS} ORDER BY build")]


async def statuses(db: Database, ledger: str | None = None) -> list[wire.ProjectionStatus]:
    """Every projection of one ledger, or of all."""
    async with db.connection() as connection:
        builds = await read(connection, ledger)
        heads = await log.read_heads(connection, {build.ledger for build in builds})
    shown = {}
    for build in builds:
        lag = max(0, heads[build.ledger][0] - build.size) if build.ledger in heads else 0
        shown[build.ledger, build.projection, build.stage] = wire.Build(
            build.id, build.version, build.size, lag, build.stopped_at, build.error
        )
    return [
        wire.ProjectionStatus(name, projection, build, shown.get((name, projection, "next")))
        for (name, projection, stage), build in sorted(shown.items())
        if stage == "live"
    ]


async def request_rebuild(db: Database, ledger: str, projection: str | None) -> list[wire.ProjectionStatus]:
    """Have the projector rebuild one projection of a ledger, or all. Return their statuses."""
    names = [status.name for status in await statuses(db, ledger)]
    known = sorted({*names, *BUILT_IN_VERSIONS})
    if projection is not None and projection not in known:
        raise Invalid(f"{quoted(projection)} is not one of {', '.join(known)}", field="projection")
    async with db.connection() as connection:
        for name in names:
            if projection in (None, name):
                await connection.execute("SELECT projections.request_rebuild($1, $2)", ledger, name)
    return [status for status in await statuses(db, ledger) if projection in (None, status.name)]


# For the projector


async def read(connection: Connection, ledger: str | None = None) -> list[ProjectionBuild]:
    """List all builds, or those of one ledger that are not retired."""
    rows = await (connection.fetch(_BUILDS) if ledger is None else connection.fetch(_OF_LEDGER, ledger))
    return [ProjectionBuild(*row) for row in rows]


async def read_stamp(connection: Connection) -> object:
    """Read a value that changes whenever a build is added, written to or deleted."""
    return tuple((await connection.fetch(_STAMP))[0])


async def add(connection: Connection, ledger: str, projection: str, version: int, stage: Stage) -> None:
    await connection.execute(_ADD, ledger, projection, version, stage)


async def write(connection: Connection, batch: Projection, start: int, stop: int) -> bool:
    """Store a batch and move its cursor, unless the cursor is no longer at `start`.

    This comparison is all that keeps two projectors, or a retry, from writing an entry twice.
    """
    async with _transaction(connection, _BEGIN_WRITING):
        if moved := bool(await connection.fetchval(_MOVE, batch.build, start, stop)):
            await batch.write(connection)
    return moved


async def stop(connection: Connection, build: ProjectionBuild) -> None:
    """Record where and why a build has stopped."""
    await connection.execute(_STOP, build.id, build.stopped_at, build.error)


async def abandon(connection: Connection, build: ProjectionBuild) -> None:
    """Retire a rebuild that has not gone live."""
    await connection.execute(_RETIRE, build.id)


async def switch(connection: Connection, build: ProjectionBuild) -> None:
    """Put a rebuild that has caught up in the place of the live build, in one step."""
    async with _transaction(connection, _BEGIN_WRITING):
        if await connection.fetchval(_LOCK_NEXT, build.id, build.size):
            await connection.execute(_RETIRE_LIVE, build.ledger, build.projection)
            await connection.execute(_PROMOTE, build.id)


async def clear_retired(connection: Connection, projection: type[Projection]) -> None:
    """Delete a projection's retired builds, and their rows."""
    async with _transaction(
        connection, "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = 0"
    ):
        retired = [row[0] for row in await connection.fetch(_TAKE_RETIRED, projection.name)]
        for table in projection.tables if retired else ():
            clear = f"DELETE FROM {table} WHERE build = ANY ($1::integer[])"
            await connection.execute(clear, retired, timeout=LONG_QUERY_SECONDS)


@asynccontextmanager
async def _transaction(connection: Connection, begin: str) -> AsyncIterator[None]:
    """Run a block in a transaction. After an error it is left open, for the pool to roll back."""
    await connection.execute(begin)
    yield
    await connection.execute("COMMIT")
