"""Signed snapshots of a ledger's state, so that starting takes as long as the state is large, not the log.

file     frame(signed note), zlib(frame(`_Body`), frame(list of nodes)...), each of these in MessagePack
frame    the length in four bytes, then the bytes
note     HEADING, the ledger's origin, and the SHA-256 of the rest of the file, a line each

A snapshot only saves time. One that fails any check is ignored, and the log is folded from its start.
"""

import asyncio
import logging
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from pathlib import Path

import msgspec
from msgspec import Raw, Struct

from ledger.model.departures import Departure
from ledger.model.divergence import Divergence
from ledger.model.errors import Tampered
from ledger.model.events import Expiry, LedgerCreated, TokenIssued
from ledger.model.facts import Node, Row
from ledger.model.naming import Naming
from ledger.model.seen_names import FormerNames
from ledger.model.state import (
    DeadlineChange,
    Head,
    MemberChange,
    NodeChange,
    Origin,
    RowChange,
    State,
    VersionChange,
)
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Signer, Verifier, open_note, sign_note
from ledger.store import log
from ledger.store.database import Connection
from ledger.store.files import sync
from ledger.store.first_snapshots import add_dates

logger = logging.getLogger(__name__)

HEADING = "acl-ledger snapshot 2"  # Change the number with any field of the state.
_FIRST_HEADING = "acl-ledger snapshot 1"  # It lacks former names, late entries, and what `add_dates` adds.
_LENGTH_BYTES = 4
_NODES_AT_ONCE = 2000  # Encoding holds the interpreter's lock, even in a thread.

_writing = threading.Lock()  # A thread writes on after its `save` has been cancelled.
_encode = msgspec.msgpack.encode
_decode = msgspec.msgpack.decode


class Snapshot(Struct, frozen=True):
    """A ledger's state, with the tree and the checkpoint of the entries that made it."""

    state: State
    frontier: Frontier
    checkpoint: bytes
    former_names: FormerNames | None = None


class _Body(Struct):
    checkpoint: bytes
    frontier: list[bytes]
    head: Head
    origin: Origin | None
    ledgers: dict[str, LedgerCreated]
    tokens: dict[str, TokenIssued]
    rows: Raw
    members: Raw
    versions: Raw
    former_names: FormerNames | None = None
    member_deadlines: dict[str, dict[str, datetime]] = {}
    owed_ends: list[Expiry] = []
    divergences: dict[str, Divergence] = {}
    departures: dict[str, Departure] = {}
    namings: dict[str, Naming] = {}


async def save(path: Path, signer: Signer, snapshot: Snapshot) -> None:
    """Sign a snapshot, and write it to a file.

    The state is read before the first await, so it may move on while the file is written.
    """
    state = snapshot.state
    nodes, rows, members, versions = state.tables()
    body = _Body(
        checkpoint=snapshot.checkpoint,
        frontier=snapshot.frontier.hashes,
        head=state.head,
        origin=state.origin,
        ledgers=state.ledgers,
        tokens=state.tokens,
        divergences=state.divergences,
        departures=state.departures,
        namings=state.namings.by_principal,
        rows=Raw(_encode(rows)),
        members=Raw(_encode(members)),
        versions=Raw(_encode(versions)),
        former_names=snapshot.former_names,
        member_deadlines={group: dict(ends) for group in members if (ends := state.member_deadlines(group))},
        owed_ends=list(state.deadlines.ends.values()),
    )
    await asyncio.to_thread(_write, path, signer, _encode(body), list(nodes.values()))


async def load(connection: Connection, path: Path, verifier: Verifier) -> Snapshot | None:
    """The snapshot of the ledger that the file is named for, if it is signed and belongs to this log."""
    for _, head in (await log.read_heads(connection, [path.name])).values():
        with suppress(Tampered):
            open_checkpoint(head, verifier)  # It tells of the present key. A retired one signs no state.
    try:
        snapshot = await asyncio.to_thread(_read, path, verifier.latest)
        if snapshot is not None:
            open_checkpoint(snapshot.checkpoint, verifier)
    except FileNotFoundError:
        return None
    except (OSError, Tampered, zlib.error, msgspec.DecodeError) as error:
        cause = str(error)
    else:
        if snapshot is None:
            return None
        stored = await log.read_checkpoint_from(connection, path.name, snapshot.frontier.size)
        cause = "the database lacks its checkpoint"
        if stored == snapshot.checkpoint:
            try:
                if _is_of_first_format(path):
                    await add_dates(connection, path.name, verifier, snapshot.state, stored)
                return snapshot
            except Tampered as error:
                cause = str(error)
    logger.warning("ledger %s: ignoring the snapshot %s: %s", path.name, path, cause)
    return None


def _write(path: Path, signer: Signer, body: bytes, nodes: list[Node]) -> None:
    packer = zlib.compressobj(1)
    packed = b"".join([*(packer.compress(_framed(part)) for part in _parts(body, nodes)), packer.flush()])
    path.parent.mkdir(mode=0o700, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    with _writing:
        try:
            draft.touch(mode=0o600)
            draft.write_bytes(_framed(sign_note(signer, _text(signer.verifier, packed))) + packed)
            sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _is_of_first_format(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_LENGTH_BYTES + len(_FIRST_HEADING) + 1).endswith(f"{_FIRST_HEADING}\n".encode())


def _parts(body: bytes, nodes: list[Node]) -> Iterator[bytes]:
    yield body
    for start in range(0, len(nodes), _NODES_AT_ONCE):
        yield _encode(nodes[start : start + _NODES_AT_ONCE])


def _read(path: Path, verifier: Verifier) -> Snapshot | None:
    note, packed = _unframed(memoryview(path.read_bytes()))
    signed = open_note(bytes(note), verifier, "its note")
    heading = _FIRST_HEADING if signed.startswith(f"{_FIRST_HEADING}\n".encode()) else HEADING
    if signed != _text(verifier, packed, heading):
        raise Tampered("it is not what was signed, or is in another release's format")
    first, rest = _unframed(memoryview(zlib.decompress(packed)))
    body = _decode(first, type=_Body)
    if heading != HEADING and body.origin is not None and body.origin.settings.mode == "record":
        logger.info(
            "ledger %s: folding its log once, since its snapshot does not tell of late entries", path.name
        )
        return None
    state = State()
    state.head = body.head
    state.origin = body.origin
    state.ledgers = body.ledgers
    state.tokens = body.tokens
    state.divergences = body.divergences
    state.departures = body.departures
    for principal, naming in body.namings.items():
        state.namings.put(principal, naming)
    while rest:
        part, rest = _unframed(rest)
        state.redo(NodeChange(node.id, None, node) for node in _decode(part, type=list[Node]))
    shared: dict[Row, Row] = {}  # A recursive grant gives one row to very many resources.
    for resource, rows in _decode(body.rows, type=dict[str, dict[str, Row]]).items():
        state.redo(RowChange(resource, who, None, shared.setdefault(row, row)) for who, row in rows.items())
    for group, members in _decode(body.members, type=dict[str, dict[str, int]]).items():
        ends = body.member_deadlines.get(group, {})
        state.redo(MemberChange(group, who, None, at, None, ends.get(who)) for who, at in members.items())
    state.redo(DeadlineChange(end.grant, None, end) for end in body.owed_ends)
    state.redo(VersionChange(id, 0, at) for id, at in _decode(body.versions, type=dict[str, int]).items())
    return Snapshot(
        state, Frontier(state.head.position + 1, body.frontier), body.checkpoint, body.former_names
    )


def _text(verifier: Verifier, packed: bytes | memoryview, heading: str = HEADING) -> bytes:
    return f"{heading}\n{verifier.name}\n{sha256(packed).hexdigest()}\n".encode()


def _framed(data: bytes) -> bytes:
    return len(data).to_bytes(_LENGTH_BYTES) + data


def _unframed(data: memoryview) -> tuple[memoryview, memoryview]:
    """The first frame's content, and what follows it."""
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
    return data[_LENGTH_BYTES:end], data[end:]
