"""Filling a database from mirrors.

Everything is checked before anything is written, because the log takes nothing back. After that, no
interruption leaves a database on which a node would sign a second history:

1. Each mirror's checkpoint becomes a recorded head, so this node halts on anything shorter.
2. The system ledger goes first, so any node halts on a ledger that is listed but not there yet.
3. Each ledger is one transaction, so none is ever there in part.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, aclosing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from msgspec import Struct

from ledger.disk.spill import in_batches
from ledger.model.entries import decode_entry
from ledger.model.errors import Conflict, Invalid, NotFound, Tampered
from ledger.model.fold import fold
from ledger.model.names import LEDGER_NAME, SYSTEM_LEDGER, quoted
from ledger.model.senders import id_key
from ledger.model.state import State
from ledger.proofs.checkpoint import (
    Checkpoint,
    last_sizes_in,
    open_checkpoint,
    sign_checkpoint,
    without_cosignatures,
)
from ledger.proofs.key_chain import NO_LIMIT
from ledger.proofs.keys import ledger_key
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.proofs.mirror_reader import CHECKPOINT, Mirror, open_mirror, read_file
from ledger.proofs.note import Signer, Verifier
from ledger.service import registry
from ledger.service.access.tokens import OPERATOR
from ledger.service.datadir import DataDir, Heads
from ledger.service.service import Service
from ledger.store import log, roll_call, verified
from ledger.store.database import Connection, Database
from ledger.store.files import sync

ProgressCallback = Callable[[str, int, int], object]  # What is being done, and how many entries of how many.


class Restored(Struct):
    """One restored ledger. `added` of its `size` entries were not in the database before."""

    ledger: str
    size: int
    added: int


class RestoreReport(Struct):
    """What was restored. `compared` tells whether the node had heads of its own, by which a loss shows."""

    ledgers: list[Restored]
    losses: list[str]
    compared: bool


@contextmanager
def open_mirrors(directories: Iterable[Path], key: Verifier) -> Iterator[dict[str, Mirror]]:
    """Open the mirrors by ledger, the system ledger's first. A directory is one, or a folder of them."""
    mirrors: dict[str, Mirror] = {}
    with ExitStack() as stack:
        for directory in (each for given in directories for each in _mirrors_in(given)):
            with _naming_directory(directory):
                origin = read_file(directory, CHECKPOINT).partition(b"\n")[0].decode(errors="replace")
                name = origin.rpartition("/")[2]
                if not LEDGER_NAME.fullmatch(name):
                    raise Tampered(f"{quoted(origin)} is not the origin of a ledger", field="checkpoint")
                if name in mirrors:
                    raise Invalid(
                        f"two are of the ledger {name}; give only the one that is further on", field="mirror"
                    )
                mirrors[name] = stack.enter_context(open_mirror(directory, ledger_key(key, name)))
        if SYSTEM_LEDGER not in mirrors:
            raise Invalid(
                "none is of the system ledger, which holds the tokens and lists the ledgers", field="mirror"
            )
        yield {SYSTEM_LEDGER: mirrors[SYSTEM_LEDGER], **mirrors}


async def restore(
    db: Database,
    signer: Signer,
    data_dir: DataDir,
    mirrors: Mapping[str, Mirror],
    *,
    accept_loss: bool = False,
    progress: ProgressCallback = lambda doing, done, total: None,
) -> RestoreReport:
    """Append to the database what it lacks of each mirror.

    The database is empty, or holds a beginning of each mirror, as after an interrupted restore.
    """
    if any(each.log.checkpoint.key_number > len(signer.keys) for each in mirrors.values()):
        raise Invalid(
            f"{data_dir.signing_key} has been retired; put the key that signs the mirrors there",
            field="data-dir",
        )
    service = Service(db, signer, data_dir)
    listed = _check_mirrors(mirrors, progress).ledgers.keys()
    absent = sorted(listed - mirrors.keys())
    unlisted = sorted(mirrors.keys() - listed - {SYSTEM_LEDGER})
    async with db.connection() as connection:
        starts = {name: await _check_database(connection, name, each) for name, each in mirrors.items()}
        if unmirrored := await log.read_heads(connection, absent):
            raise _not_empty(min(unmirrored))
    overtaken = _heads_beyond(service, mirrors)
    losses = [
        *(f"ledger {name}: the system ledger lists it, but there is no mirror of it" for name in absent),
        *(f"ledger {name}: the system ledger's mirror is too old to list it" for name in unlisted),
        *overtaken.values(),
        *(
            f"ledger {name}: the mirror ends before the key was rotated, and rests on a retired key alone"
            for name, mirror in mirrors.items()
            if mirror.log.checkpoint.key_number < len(signer.keys)
        ),
    ]
    if losses and not accept_loss:
        advice = "Find later mirrors, or give --accept-loss to go on from these. Nothing was written"
        raise Conflict(
            "\n  ".join(["restore: the mirrors lack a part of what was signed:", *losses]) + f"\n{advice}"
        )

    if not data_dir.has_served:  # So that a second run does not take the mirrors' heads for the node's.
        data_dir.heads_from_mirrors.touch()
    if accept_loss:
        _abandon_heads(service.heads, overtaken)
        async with db.connection() as connection:
            await roll_call.clear(connection)  # Other nodes' heads, which may be as far beyond the mirrors.
    for name, mirror in mirrors.items():
        service.heads.record(name, mirror.log.checkpoint.size, _own_checkpoint(mirror))
    service.heads.flush()
    for name, mirror in mirrors.items():
        if starts[name].size < mirror.log.checkpoint.size:
            # A saved state rests on a checkpoint, and a mirror has only the last.
            for path in data_dir.states.glob(f"*/{name}/*"):
                path.unlink(missing_ok=True)
        async with db.connection() as connection:
            await _append(
                connection,
                name,
                service.signer_of(name),
                mirror,
                frontier=starts[name].copy(),
                progress=progress,
            )
    if absent or unlisted:
        await _reconcile_ledger_list(Service(db, signer, data_dir), absent, unlisted)

    sizes = {name: mirror.log.checkpoint.size for name, mirror in mirrors.items()}
    return RestoreReport(
        [Restored(name, size, size - starts[name].size) for name, size in sizes.items()],
        losses,
        compared=not data_dir.heads_from_mirrors.exists(),
    )


def _check_mirrors(mirrors: Mapping[str, Mirror], progress: ProgressCallback) -> State:
    """Read every entry, and return the system ledger's state."""
    system = State()
    for name, mirror in mirrors.items():
        with _naming_directory(mirror.directory):
            for position, data in enumerate(mirror.log.entries()):
                entry = decode_entry(data)
                if name == SYSTEM_LEDGER:
                    fold(system, entry)
                if position % verified.CHUNK_ENTRIES == 0:
                    progress(f"checking {name}", position, mirror.log.checkpoint.size)
    return system


async def _check_database(connection: Connection, name: str, mirror: Mirror) -> Frontier:
    """Verify what the database already has of this ledger, and return its tree."""
    stored = await log.begin_and_lock(connection, name)
    await log.commit(connection)
    frontier = Frontier()
    try:
        if stored.checkpoint is not None:
            following = verified.follow(connection, name, mirror.verifier, frontier, stored.checkpoint)
            async with aclosing(following) as chunks:
                async for chunk in chunks:
                    frontier = chunk.frontier
    except Tampered as error:
        raise Conflict(f"is damaged, so restore into an empty one ({error})", field="database") from None
    held = Checkpoint(mirror.verifier.name, frontier.size, frontier.root())
    if stored.entry_count != frontier.size or not mirror.log.extends(held):
        raise _not_empty(name)
    return frontier


def _not_empty(name: str) -> Conflict:
    return Conflict(
        f"its ledger {name} has entries that no mirror has; restore into an empty one", field="database"
    )


def _heads_beyond(service: Service, mirrors: Mapping[str, Mirror]) -> dict[str, str]:
    """Find the ledgers whose recorded head no mirror holds, and say what is lost of each."""
    beyond = {}
    for name in service.heads.ledgers():
        if (note := service.heads.read(name)) is None:
            continue
        try:
            head = open_checkpoint(note, service.verifier_of(name))
        except Tampered as error:
            beyond[name] = f"ledger {name}: the head that this node recorded is unreadable ({error})"
            continue
        if name not in mirrors or not mirrors[name].log.extends(head):
            size = mirrors[name].log.checkpoint.size if name in mirrors else 0
            relation = f"the mirrors hold {size}" if size < head.size else "the mirror holds another history"
            beyond[name] = f"ledger {name}: this node has seen {head.size} entries signed, and {relation}"
    return beyond


def _abandon_heads(heads: Heads, names: Iterable[str]) -> None:
    """Move recorded heads aside. They are kept as the proof that something was lost."""
    folder = heads.directory.with_name("abandoned-heads")
    for name in names:
        folder.mkdir(mode=0o700, exist_ok=True)
        (heads.directory / name).rename(folder / f"{name}.{datetime.now(UTC):%Y%m%dT%H%M%SZ}")
        sync(folder)
        sync(heads.directory)


async def _append(
    connection: Connection,
    name: str,
    signer: Signer,
    mirror: Mirror,
    frontier: Frontier,
    progress: ProgressCallback,
) -> None:
    """Append the rest of a mirror to its ledger, in one transaction.

    The checkpoints on the way let followers read in bounded chunks. The last is the mirror's own.
    """
    await log.begin_and_lock(connection, name)
    entries = mirror.log.entries(frontier.size)
    last_sizes = last_sizes_in(mirror.note, signer.name)
    last_sizes += (NO_LIMIT,) * (len(signer.handovers) - len(last_sizes))
    for chunk in in_batches(entries, verified.CHUNK_ENTRIES):
        first = frontier.size
        leaves = [leaf_hash(data) for data in chunk]
        event_ids = [id_key(decode_entry(data)) for data in chunk]
        tree_hashes = frontier.extend(leaves)
        if frontier.size == mirror.log.checkpoint.size:
            note = _own_checkpoint(mirror)
        else:
            note = sign_checkpoint(signer, frontier.size, frontier.root(), last_sizes)
        await log.append(connection, name, log.Append(first, chunk, leaves, event_ids, tree_hashes, note))
        progress(f"restoring {name}", frontier.size, mirror.log.checkpoint.size)
    await log.commit(connection)


def _own_checkpoint(mirror: Mirror) -> bytes:
    return without_cosignatures(mirror.note, mirror.verifier)


async def _reconcile_ledger_list(service: Service, absent: list[str], unlisted: list[str]) -> None:
    """Begin anew each listed ledger that is lost, and list each that the system ledger's mirror missed."""
    await service.refresh(OPERATOR, service.system)
    for name in absent:
        await registry.write_origin(
            service, OPERATOR, service.live_ledger(name), service.system.state.ledgers[name]
        )
    for name in unlisted:
        ledger = service.live_ledger(name)
        await service.refresh(OPERATOR, ledger)
        await registry.list_ledger(service, OPERATOR, ledger)
    await service.drain()


def _mirrors_in(directory: Path) -> list[Path]:
    if (directory / CHECKPOINT).is_file():
        return [directory]
    if not (mirrors := sorted(path.parent for path in directory.glob(f"*/{CHECKPOINT}"))):
        raise NotFound(
            f"{quoted(str(directory))} is neither a mirror nor a folder of mirrors", field="mirror"
        )
    return mirrors


@contextmanager
def _naming_directory(directory: Path) -> Iterator[None]:
    try:
        yield
    except Tampered as error:
        raise Tampered(f"{directory}: {error}", error.position) from None
