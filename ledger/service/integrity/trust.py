"""What `verify` relies on: which key, which checkpoints, and how much of a node's word."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ledger.model.errors import Invalid, Tampered, Unavailable
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint, signing_key
from ledger.proofs.keys import ledger_key
from ledger.proofs.merkle import leaf_hash
from ledger.proofs.mirror_reader import open_mirror
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.service.datadir import DataDir, Heads, find_signing_key
from ledger.wire.verification import Fault, Progress, Verification

if TYPE_CHECKING:
    from ledger.client import Client

Reporter = Callable[[Progress], None]


def trust_anchors(data_dir: DataDir, name: str, key: Verifier | None) -> tuple[Verifier, list[Checkpoint]]:
    """Return the key with which to verify a ledger's database, and any head that it has to extend.

    The data directory gives the key if none is named. Its recorded head counts only under its own keys.
    """
    from ledger.store.inspection import open_known  # Only a verifier with a database need wait for asyncpg.

    own_key = _own_key(data_dir, name)
    key = key or own_key
    if key is None:
        raise Invalid(f"is missing, and there is no {data_dir.signing_key} to take it from", field="vkey")
    if own_key is None or own_key.name != key.name or key.public_key not in own_key.chain.keys:
        return key, []
    return own_key, open_known(own_key, Heads(data_dir.heads).read(name) if data_dir.heads.is_dir() else None)


def verify_through_service(
    client: "Client",
    name: str,
    key: Verifier | None,
    since: bytes | None,
    report: Reporter,
    *,
    mirror: Path | None = None,
) -> Verification:
    """Have the service verify a ledger, and check its log again here. A failure raises `Tampered`.

    Only the service can see its tables, so its word is taken for those. It is not taken for the log.
    """
    result = require_passed(_ask_service(client, name, report), key, mirror)
    key = key or Verifier.parse(result.vkey)
    ledger = client.ledger(name)

    def fetch(path: str) -> bytes:
        return ledger.request("GET", f"log/{path}", bytes)

    note = fetch("checkpoint")
    log = TiledLog(open_checkpoint(note, key), fetch)
    if since is not None:
        require_extends(log, since, key, holder="ledger")
    for position, _ in enumerate(log.entries()):
        if position % 1024 == 0:
            report(Progress("log", position, log.checkpoint.size))
    return replace(result, vkey=signing_key(note, key).vkey, checkpoint=note.decode())


def require_passed(result: Verification, key: Verifier | None, mirror: Path | None) -> Verification:
    """Return the verification, or raise its faults as `Tampered`. A `mirror` can make them more exact."""
    if faults := result.faults:
        if mirror is not None:
            faults = [_narrowed(fault, mirror, key or Verifier.parse(result.vkey)) for fault in faults]
        positions = [fault.position for fault in faults if fault.position is not None]
        raise Tampered("; ".join(fault.detail for fault in faults), min(positions, default=None))
    return result


def _narrowed(fault: Fault, directory: Path, key: Verifier) -> Fault:
    """Find which entry of a range was changed together with its hash, by a mirror's signed copy of it."""
    if fault.position is None or not fault.stored_hashes:
        return fault
    try:
        with open_mirror(directory, key) as mirror:
            pairs = zip(fault.stored_hashes, mirror.log.entries(fault.position), strict=False)
            for position, (stored, entry) in enumerate(pairs, fault.position):
                if stored != leaf_hash(entry):
                    detail = f"{fault.detail}; by the mirror, it is the entry at position {position}"
                    return replace(fault, detail=detail, position=position)
            remark = f"none of the mirror's {mirror.log.checkpoint.size} entries differs"
    except Tampered as error:
        remark = f"the mirror cannot tell which: {error}"
    return replace(fault, detail=f"{fault.detail}; {remark}")


def require_extends(log: TiledLog, since: bytes, key: Verifier, *, holder: str) -> None:
    """Raise `Tampered` unless the log of the `holder`, a ledger or a mirror, extends a saved checkpoint."""
    earlier = open_since(since, key)
    if not log.extends(earlier):
        size = log.checkpoint.size
        raise Tampered(
            f"the {holder}'s {size} entries do not extend the {earlier.size} of that checkpoint",
            field="since",
        )


def open_since(note: bytes, key: Verifier) -> Checkpoint:
    """Open the checkpoint that was saved earlier."""
    try:
        return open_checkpoint(note, key)
    except Tampered as error:
        raise Tampered(str(error), field="since") from None


def _ask_service(client: "Client", name: str, report: Reporter) -> Verification:
    for line in client.verify(name):
        if line.result is not None:
            return line.result
        if line.error is not None:
            raise Unavailable(line.error)
        if line.progress is not None:
            report(line.progress)
    raise Unavailable("the service's answer ended before its result", field="url")


def _own_key(data_dir: DataDir, name: str) -> Verifier | None:
    try:
        signer = find_signing_key(data_dir)
    except PermissionError:
        return None
    return None if signer is None else ledger_key(signer.verifier, name)
