"""Rotating the signing key. A crash at any step loses nothing, and the command can be run again.

1. The next key goes to `signing.key.next`, and in a parcel to each enrolled node.
2. It signs `key.rotated` in the system ledger. That commit is the rotation. Every append reads the system
   ledger under its own lock, so none that starts later is signed with the retired key.
3. It replaces `signing.key`.
4. It signs `key.rotated` in every other ledger, which fixes the retired key's last checkpoint there. Any node
   that has the key does this too.
5. `signing.key.next` is removed. While it holds the present key, the rotation counts as unfinished.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

from msgspec import Struct

from ledger.model.errors import Conflict, Invalid, LedgerError, NotFound
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.proofs.checkpoint import last_sizes_in
from ledger.proofs.handover import hand_over
from ledger.proofs.keys import format_key_file, parse_key_file
from ledger.proofs.note import Signer
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Composition
from ledger.service.datadir import DataDir, read_signing_key
from ledger.service.keys import parcels
from ledger.service.keys.keyring import install
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.store import formats, log, node_keys, roll_call
from ledger.store.database import Database
from ledger.store.files import locked_at_once, replace_durably, sync
from ledger.store.schema import require_current


class RotatedLedger(Struct):
    """A ledger's new vkey, and the size of the old key's last checkpoint, or why that is not fixed yet."""

    ledger: str
    vkey: str
    last_size: int | None
    error: str | None = None


class Rotation(Struct):
    """What `rotate_key` did. `resumed` means that it only finished an earlier rotation.

    `sent_to` are the nodes that fetch the key by themselves, and `not_sent_to` the others on the roll.
    """

    key_number: int
    resumed: bool
    ledgers: list[RotatedLedger]
    sent_to: list[str]
    not_sent_to: list[str]


async def rotate_key(
    db: Database, data_dir: DataDir, *, stolen: bool = False, without: Collection[str] = ()
) -> Rotation:
    """Bring in a new key. It is sent to no node if the old one is `stolen`, and never to those `without`."""
    if os.geteuid() == 0 != data_dir.signing_key.stat().st_uid:
        raise Invalid(
            "run this as the owner of signing.key, who could not read a key of root's", field="data-dir"
        )
    with _alone(data_dir):
        service = Service(db, read_signing_key(data_dir), data_dir)
        try:
            await _load(service)
            resumed = _is_unfinished(service) and not stolen and not without
            if not resumed:
                await _bring_in_next_key(service, stolen=stolen, without=without)
            install(data_dir, service.signer)
            await service.refresh(OPERATOR, service.system)
            ledgers = [await _rotate_ledger(service, each) for each in service.ledgers()]
            rotation = await _report(service, ledgers, resumed=resumed)
            data_dir.next_signing_key.unlink()
            sync(data_dir.path)
            return rotation
        finally:
            await service.drain()


async def keep_up(service: Service, node: str) -> None:
    """Do a running node's part: fetch a new key, enrol for the next, and hand over the idle ledgers."""
    keyring = service.keyring
    if not keyring.is_current:
        async with service.db.connection() as connection:
            await keyring.obtain(connection)
    signer = keyring.signer
    await keyring.keep_enrolled(service.db, node)
    if signer.handovers:
        for ledger in service.ledgers(_is_signed_by_retired_key):
            if _is_signed_by_retired_key(ledger):
                await _hand_over(service, ledger)


def _is_signed_by_retired_key(ledger: LiveLedger) -> bool:
    """A node learns of a rotation from some ledger's checkpoint, so the answer changes only with a ledger."""
    retired = len(ledger.verifier.chain.keys) - 1
    return ledger.is_sound and ledger.size > 0 and len(_last_sizes(ledger)) < retired


@contextmanager
def _alone(data_dir: DataDir) -> Iterator[None]:
    (lock := data_dir.path / ".rotate-key.lock").touch()
    with ExitStack() as stack:
        try:
            stack.enter_context(locked_at_once(lock))
        except BlockingIOError:
            raise Conflict(f"another rotate-key is running on {data_dir.path}", field="data-dir") from None
        yield


async def _load(service: Service) -> None:
    """Read the system ledger, and see to it that the service and its data directory have the present key."""
    async with service.db.connection() as connection:
        await require_current(connection)
        if not (await formats.read(connection, "")).is_allowed:
            raise Conflict(
                "a node of the earlier release may still be running, and would halt at a new key. "
                "Start every node on this release first",
                field="database",
            )
        await log.begin_and_lock(connection, SYSTEM_LEDGER)  # An interrupted run may still be committing.
        await log.confirm(connection)
    await service.refresh(OPERATOR, service.system)
    if service.system.size == 0:
        raise Conflict("has no log yet, and so no key to rotate", field="database")
    async with service.db.connection() as connection:
        await service.keyring.obtain(connection)
    install(service.data_dir, service.signer)


def _is_unfinished(service: Service) -> bool:
    try:
        proposed = parse_key_file(service.data_dir.next_signing_key.read_text(errors="replace"))
    except (FileNotFoundError, Invalid):
        return False
    return proposed.keys == service.signer.keys


async def _bring_in_next_key(service: Service, *, stolen: bool, without: Collection[str]) -> None:
    old = service.signer
    enrolled = await _enrolled(service.db, old)
    if unknown := sorted(set(without) - {each.node for each in enrolled}):
        names = ", ".join(quoted(each.node) for each in enrolled) or "none"
        raise NotFound(f"there is no node {quoted(unknown[0])}; these are enrolled: {names}", field="without")
    new = hand_over(old)
    replace_durably(service.data_dir.next_signing_key, f"{format_key_file(new)}\n".encode(), mode=0o600)
    own = parcels.load_or_create_node_key(service.data_dir).public_key().public_bytes_raw()
    async with service.db.connection() as connection:
        for node_key, node, _ in enrolled:
            if node_key == own:  # It reads the file.
                await node_keys.save(connection, new.keys[-1], parcels.enrol(new, node, node_key))
            elif not stolen and node not in without:
                parcel = parcels.seal_parcel(old, new, node_key)
                await node_keys.save(connection, new.keys[-1], parcels.enrol(new, node, node_key), parcel)
    service.keyring.hold(new)
    try:
        await _hand_over(service, service.system)
    finally:
        if service.keyring.verifier.chain.keys[: len(new.keys)] not in (list(old.keys), list(new.keys)):
            raise Conflict("has just been rotated on another node", field="signing key")


async def _rotate_ledger(service: Service, ledger: LiveLedger) -> RotatedLedger:
    signer = service.signer_of(ledger.name)
    try:
        await service.refresh(OPERATOR, ledger)  # So that the lock is not held while the log is folded.
        await _hand_over(service, ledger)
    except LedgerError as error:
        return RotatedLedger(ledger.name, signer.verifier.vkey, None, str(error))
    return RotatedLedger(ledger.name, signer.verifier.vkey, _last_sizes(ledger)[-1])


async def _hand_over(service: Service, ledger: LiveLedger) -> None:
    """Append nothing. Before that, as before anything, the sequencer logs a rotation if one is due."""
    await service.append(OPERATOR, ledger, Composition(lambda state: (), OPERATOR.name))


def _last_sizes(ledger: LiveLedger) -> tuple[int, ...]:
    assert ledger.tip.checkpoint is not None
    return last_sizes_in(ledger.tip.checkpoint, ledger.verifier.name)


async def _enrolled(db: Database, signer: Signer) -> list[node_keys.Enrolment]:
    async with db.connection() as connection:
        stored = await node_keys.read(connection, signer.keys[-1])
    return [each for each in stored if parcels.is_enrolled_by(signer.verifier, each)]


async def _report(service: Service, ledgers: list[RotatedLedger], *, resumed: bool) -> Rotation:
    sent_to = [each.node for each in await _enrolled(service.db, service.signer)]
    async with service.db.connection() as connection:
        _, answers = await roll_call.read(connection, ())
    others = {roll_call.node_of(each.node) for each in answers if each.server is not None} - set(sent_to)
    return Rotation(len(service.signer.keys), resumed, ledgers, sent_to, sorted(others))
