"""Hand-overs, by which a checkpoint that a later key has signed leads back to the first one.

They travel as one more signature line, under the name ORIGIN/keys, which other tools pass over.
docs/reference/format.md gives its bytes. A retired key signs once, for all ledgers, which key follows it. The
present key signs, for each ledger, the size of each retired key's last checkpoint.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ledger.model.errors import Conflict, Tampered
from ledger.proofs.encoding import format_hashes
from ledger.proofs.note import Handover, Signature, Signer, Verifier

MAX_HANDOVERS = 64

_RETIRED = struct.Struct(">32s64sQ")  # A key, its hand-over, and its last size.
_PRESENT = struct.Struct(">32s64s")  # The key, and its signature over all this.


class Succession(NamedTuple):
    """Every key so far, and for each but the last, how many entries of one ledger it has signed."""

    keys: tuple[bytes, ...]
    last_sizes: tuple[int, ...]


def hand_over(old: Signer) -> Signer:
    """Make the next key, which carries the old one's signature on it."""
    if len(old.handovers) >= MAX_HANDOVERS:
        raise Conflict(f"has been rotated {MAX_HANDOVERS} times, which is the limit", field="signing key")
    new = Signer.generate(old.name)
    signature = old.sign(_handover_text([*old.keys, *new.keys])).data
    return new.succeeding([*old.handovers, Handover(old.verifier.public_key, signature)])


def check_handovers(handovers: Sequence[Handover], present: bytes) -> tuple[bytes, ...]:
    """Check that each key has handed over to the next, and return all keys."""
    keys = (*(each.public_key for each in handovers), present)
    if len(handovers) > MAX_HANDOVERS or len(set(keys)) < len(keys):
        raise Tampered("has too many hand-overs, or one to an earlier key", field="checkpoint")
    for number, (key, signature) in enumerate(handovers, 1):
        if not Verifier("key", key).verifies(_handover_text(keys[: number + 1]), signature):
            raise Tampered(f"the hand-over from key {number} does not verify", field="checkpoint")
    return keys


def succession_name(origin: str) -> str:
    return f"{origin}/keys"


def sign_succession(signer: Signer, last_sizes: Sequence[int]) -> Signature:
    """Make the line that leads from the first key to this one, for the ledger that it is named for."""
    retired = b"".join(
        _RETIRED.pack(*handover, size) for handover, size in zip(signer.handovers, last_sizes, strict=True)
    )
    signature = signer.sign(_succession_text(signer.name, Succession(signer.keys, tuple(last_sizes)))).data
    key = Verifier(succession_name(signer.name), signer.verifier.public_key)
    return Signature(key.name, key.key_id, retired + _PRESENT.pack(key.public_key, signature))


def find_succession(origin: str, signatures: Sequence[Signature]) -> Succession | None:
    """Verify a note's hand-overs among themselves. Whether they hold a trusted key is left to the caller."""
    lines = [each for each in signatures if each.name == succession_name(origin)]
    if len(lines) > 1:
        raise Tampered("has more than one line of hand-overs", field="checkpoint")
    return _open(origin, lines[0]) if lines else None


@lru_cache(maxsize=1024)  # The line stays the same from one rotation to the next.
def _open(origin: str, line: Signature) -> Succession:
    retired, present = line.data[: -_PRESENT.size], line.data[-_PRESENT.size :]
    if not retired or len(retired) % _RETIRED.size:
        raise Tampered("its line of hand-overs is cut short, or too long", field="checkpoint")
    records = list(_RETIRED.iter_unpack(retired))
    public_key, signature = _PRESENT.unpack(present)
    keys = check_handovers([Handover(key, signed) for key, signed, _ in records], public_key)
    succession = Succession(keys, tuple(size for _, _, size in records))
    key = Verifier(line.name, public_key)
    if key.key_id != line.key_id or not key.verifies(_succession_text(origin, succession), signature):
        raise Tampered("the signature on its hand-overs does not verify", field="checkpoint")
    return succession


# No origin holds a space, so neither text can be taken for a checkpoint.
def _handover_text(keys: Sequence[bytes]) -> bytes:
    return f"acl-ledger hand-over 1\n{format_hashes(keys)}".encode()


def _succession_text(origin: str, succession: Succession) -> bytes:
    sizes = "".join(f"{size}\n" for size in succession.last_sizes)
    return f"acl-ledger succession 1\n{origin}\n{format_hashes(succession.keys)}{sizes}".encode()
