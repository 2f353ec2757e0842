"""Witnesses' signatures on a checkpoint (c2sp.org/tlog-cosignature).

A cosignature is one more signature line of the note: key id || time, in 8 bytes || signature over

    cosignature/v1
    time 1700000000
    the checkpoint's text

It says that at this time the witness had seen no larger tree, and none that contradicts this one.
"""

from ledger.model.errors import Tampered
from ledger.model.names import quoted
from ledger.proofs.encoding import MAX_NUMBER
from ledger.proofs.note import Signature, Verifier, split_note

TIME_BYTES = 8


def check_cosignature(text: bytes, signature: Signature, witness: Verifier) -> int:
    """When the witness signed this checkpoint's text, in seconds since 1970."""
    seconds = int.from_bytes(signature.data[:TIME_BYTES])
    message = b"cosignature/v1\ntime %d\n%b" % (seconds, text)
    if not (0 < seconds <= MAX_NUMBER and witness.verifies(message, signature.data[TIME_BYTES:])):
        raise Tampered(f"checkpoint: the cosignature of {quoted(witness.name)} does not verify")
    return seconds


def check_witnessed(note: bytes, witness: Verifier) -> int:
    """When the witness last cosigned this note, in seconds since 1970."""
    text, signatures = split_note(note, "checkpoint")
    if not (own := witness.own(signatures)):
        raise Tampered(f"checkpoint: is not cosigned by {quoted(witness.name)}")
    return max(check_cosignature(text, signature, witness) for signature in own)
