"""Checkpoints (c2sp.org/tlog-checkpoint): a signed note that commits to a whole log.

    example.com/ledger                              the origin, which is also the key's name
    8                                               the number of entries
    XcnaeacGWamtVZy3Ad7ZoqudgjqtL0lgz+Nw7/RgQyg=    the tree's root

Extension lines may follow. We write none, and pass over any that we read.
"""

from msgspec import Struct

from ledger.model.errors import Tampered
from ledger.model.names import quoted
from ledger.proofs.encoding import format_base64, parse_decimal, parse_hash, parse_lines
from ledger.proofs.merkle import EMPTY_ROOT
from ledger.proofs.note import Signer, Verifier, open_note, sign_note


class Checkpoint(Struct, frozen=True):
    """What a checkpoint says: which log it is, how many entries it has, and their tree's root."""

    origin: str
    size: int
    root: bytes


def sign_checkpoint(signer: Signer, size: int, root: bytes) -> bytes:
    return sign_note(signer, f"{signer.name}\n{size}\n{format_base64(root)}\n".encode())


def open_checkpoint(note: bytes, verifier: Verifier) -> Checkpoint:
    """Verify that this key signed the note for the log that bears the key's name, and parse it."""
    lines = parse_lines("checkpoint", open_note(note, verifier, "checkpoint"))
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
    return Checkpoint(verifier.name, size, root)
