"""The stored projections against a fresh replay of the log. This only reads."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing

from msgspec import Struct

from ledger.disk.scratch_state import ScratchState
from ledger.model.entries import decode_entry
from ledger.model.errors import Unavailable
from ledger.model.fold import fold
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import log, verified
from ledger.store.database import Connection, Database
from ledger.wire.verification import ComparedBuild
from projections.engine import builds
from projections.engine.checksums import CHECKSUMS, Checksums

_BEGIN = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"


class Coverage(Struct):
    """The builds that were compared, and a sentence on each thing that was not."""

    compared: list[ComparedBuild]
    not_compared: list[str]


class _Stored(Struct):
    checksums: Checksums
    is_edited: bool
    in_replica: bool


async def compare(
    db: Database,
    ledger: str,
    verifier: Verifier,
    progress: Callable[[int], object] | None = None,
    *,
    replica: Database | None = None,
) -> Coverage:
    """Compare each built-in projection with the log, as far as it has got. Lag is no difference.

    A `replica` has rows of its own, so those are compared as well, with the log of `db`.
    """
    not_compared: list[str] = []
    stored: list[_Stored] = []
    if replica is not None:
        try:
            async with replica.connection() as connection:
                await connection.execute(_BEGIN)
                listed = await builds.read(connection, ledger)
                async with db.connection() as primary:  # It is no further behind than that snapshot.
                    size, _ = await _head(primary, ledger, verifier)
                stored += await _read(connection, listed, size, in_replica=True)
        except Unavailable as error:
            not_compared.append(f"the replica, which cannot be read: {error}")
    async with db.connection() as connection:
        await connection.execute(_BEGIN)
        listed = await builds.read(connection, ledger)
        size, head = await _head(connection, ledger, verifier)
        stored += await _read(connection, listed, size, in_replica=False)
        relabelled = await _edited_beyond_reading(connection, listed)
        await connection.execute("COMMIT")
        if head is not None and stored:
            async with aclosing(verified.follow(connection, ledger, verifier, Frontier(), head)) as chunks:
                await _replay(chunks, [each.checksums for each in stored], progress)
    compared = [
        ComparedBuild(
            projection=each.checksums.build.projection,
            build=each.checksums.build.id,
            size=each.checksums.build.size,
            differs_at=each.checksums.first_bad(),
            edited=each.is_edited,
            in_replica=each.in_replica,
        )
        for each in stored
    ]
    return Coverage(compared + relabelled, not_compared + _left_out(listed, size))


async def _head(connection: Connection, ledger: str, verifier: Verifier) -> tuple[int, bytes | None]:
    head = (await log.read_heads(connection, [ledger])).get(ledger)
    return (0, None) if head is None else (open_checkpoint(head[1], verifier).size, head[1])


async def _read(
    connection: Connection, listed: list[builds.ProjectionBuild], log_size: int, *, in_replica: bool
) -> list[_Stored]:
    stored = []
    for build in listed:
        if build.is_servable:
            checksums = CHECKSUMS[build.projection](build, log_size)
            await checksums.add_stored(connection)
            stored.append(_Stored(checksums, await builds.is_edited(connection, build.id), in_replica))
    return stored


async def _edited_beyond_reading(
    connection: Connection, listed: list[builds.ProjectionBuild]
) -> list[ComparedBuild]:
    """Report the live builds whose version is not this release's, if that is no other release's doing."""
    return [
        ComparedBuild(
            projection=build.projection,
            build=build.id,
            size=0,
            differs_at=None,
            edited=True,
            in_replica=False,
        )
        for build in listed
        if build.stage == "live" and build.projection in CHECKSUMS and not build.is_servable
        if await builds.is_edited(connection, build.id)
    ]


def _left_out(listed: list[builds.ProjectionBuild], log_size: int) -> list[str]:
    """Say what a comparison of these builds does not cover."""
    live = {build.projection: build for build in listed if build.stage == "live"}
    sentences = []
    for name in sorted({*CHECKSUMS, *live}):
        build = live.get(name)
        if build is None:
            sentences.append(f"the {name} projection, which has not been built yet")
        elif name not in CHECKSUMS:
            sentences.append(f"the {name} projection, which is not built in")
        elif not build.is_servable:
            sentences.append(f"the {name} projection, which is of version {build.version} and is not served")
        elif build.size < log_size:
            sentences.append(f"the entries from {build.size} on, which the {name} projection lacks as yet")
    rebuilt = sorted(build.projection for build in listed if build.stage == "next")
    return sentences + [f"the rebuild of the {name} projection, which is not served yet" for name in rebuilt]


async def _replay(
    chunks: AsyncIterator[verified.Chunk],
    all_checksums: Sequence[Checksums],
    progress: Callable[[int], object] | None,
) -> None:
    state = ScratchState()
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
