"""Checkpoints (c2sp.org/tlog-checkpoint): a signed note that commits to a whole log.

    example.com/ledger                              the origin, which is also the key's name
    8                                               the number of entries
    XcnaeacGWamtVZy3Ad7ZoqudgjqtL0lgz+Nw7/RgQyg=    the tree's root

Extension lines may follow. We write none, and pass over any that we read. Once the key has been
rotated, a second signature line holds the hand-overs.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from msgspec import Struct

from ledger.model.entries import decode_entry
from ledger.model.errors import Tampered
from ledger.model.events import KeyRotated
from ledger.model.names import quoted
from ledger.proofs.encoding import format_base64, parse_decimal, parse_hash, parse_lines
from ledger.proofs.handover import find_succession, sign_succession, succession_name
from ledger.proofs.key_chain import RetiredKey
from ledger.proofs.merkle import EMPTY_ROOT
from ledger.proofs.note import Signer, Verifier, open_note, sign_note, split_note


class Checkpoint(Struct, frozen=True):
    """What a checkpoint says: which log it is, how many entries it has, and their tree's root."""

    origin: str
    size: int
    root: bytes
    key_number: int = 1  # Which of the installation's keys signed it.


def sign_checkpoint(signer: Signer, size: int, root: bytes, last_sizes: Sequence[int] = ()) -> bytes:
    """Sign a checkpoint. `last_sizes` say where each of the signer's predecessors ended in this ledger."""
    note = sign_note(signer, f"{signer.name}\n{size}\n{format_base64(root)}\n".encode())
    return note + sign_succession(signer, last_sizes).line() if signer.handovers else note


def open_checkpoint(note: bytes, verifier: Verifier) -> Checkpoint:
    """Verify that a key of the verifier's chain signed the note for the log of that name, and parse it.

    The verifier remembers the note's hand-overs. From then on it refuses what a retired key signs past its
    last checkpoint, and any other hand-over by that key.
    """
    key = signing_key(note, verifier)
    lines = parse_lines("checkpoint", open_note(note, key, "checkpoint"))
    if len(lines) < 3 or not all(lines):
        raise Tampered("expected an origin, a size and a root, each on its own line", field="checkpoint")
    if lines[0] != verifier.name:
        raise Tampered(
            f"expected the origin {quoted(verifier.name)}, got {quoted(lines[0])}", field="checkpoint"
        )
    size = parse_decimal("checkpoint: size", lines[1])
    root = parse_hash("checkpoint: root", lines[2])
    if size == 0 and root != EMPTY_ROOT:
        raise Tampered("an empty log cannot have this root", field="checkpoint")
    if key is not verifier and (succession := find_succession(verifier.name, split_note(note)[1])):
        verifier.chain.learn(*succession)
    verifier.chain.admit(key.public_key, size)
    return Checkpoint(verifier.name, size, root, verifier.chain.keys.index(key.public_key) + 1)


def check_not_retired(checkpoint: Checkpoint, entries: Iterable[bytes]) -> None:
    """Check that none of these entries of a checkpoint's log says that its key was retired."""
    for data in entries:
        if b'"type":"key.rotated"' in data:
            entry = decode_entry(data)
            if isinstance(entry.event, KeyRotated) and entry.event.key_number > checkpoint.key_number:
                raise RetiredKey.past(entry.position, checkpoint.size)


def signing_key(note: bytes, verifier: Verifier) -> Verifier:
    """Tell which key of the verifier's chain has to have signed a note. The signature is not checked."""
    _, signatures = split_note(note, "checkpoint")
    succession = find_succession(verifier.name, signatures)
    if succession is not None:
        is_related = verifier.public_key in succession.keys or succession.keys[-1] in verifier.chain.keys
        if is_related:
            return Verifier(verifier.name, succession.keys[-1])
        raise Tampered(f"no hand-over joins its key to {quoted(verifier.vkey)}", field="checkpoint")
    return verifier if len(verifier.chain.keys) == 1 else verifier.first


def learn_earlier_keys(note: bytes | None, verifier: Verifier) -> None:
    """Let a later key open older checkpoints, by the hand-overs in a recent one. A bad note is ignored."""
    with suppress(Tampered):
        succession = find_succession(verifier.name, split_note(note or b"")[1])
        if succession is not None and verifier.public_key in succession.keys:
            earlier = succession.keys.index(verifier.public_key)
            verifier.chain.learn(succession.keys[: earlier + 1], succession.last_sizes[:earlier])


def last_sizes_in(note: bytes, origin: str) -> tuple[int, ...]:
    """Read where each retired key ended, from a checkpoint that has been opened."""
    succession = find_succession(origin, split_note(note)[1])
    return () if succession is None else succession.last_sizes


def without_cosignatures(note: bytes, verifier: Verifier) -> bytes:
    """Return a checkpoint that has been opened as the log signed it."""
    text, signatures = split_note(note)
    handovers = [each for each in signatures if each.name == succession_name(verifier.name)]
    own = signing_key(note, verifier).own(signatures)[0]
    return text + b"\n" + b"".join(each.line() for each in (own, *handovers))
