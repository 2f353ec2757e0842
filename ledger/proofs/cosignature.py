"""Witnesses' signatures on a checkpoint (c2sp.org/tlog-cosignature).

A cosignature is one more signature line of the note: key id || time, in 8 bytes || signature over

    cosignature/v1
    time 1700000000
    the checkpoint's text

It says that at this time the witness had seen no larger tree, and none that contradicts this one.
"""

from datetime import UTC, datetime, timedelta

from ledger.model.errors import Tampered
from ledger.model.names import quoted
from ledger.proofs.note import Verifier, split_note

TIME_BYTES = 8
MAX_SECONDS = 253_402_300_799  # The end of the year 9999.

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def check_witnessed(note: bytes, witness: Verifier) -> datetime:
    """Verify a witness's cosignatures on a note, and return the latest time, by its own clock."""
    text, signatures = split_note(note, "checkpoint")
    if not (own := witness.own(signatures)):
        raise Tampered(f"is not cosigned by {quoted(witness.name)}", field="checkpoint")
    return max(_check(text, signature.data, witness) for signature in own)


def _check(text: bytes, cosignature: bytes, witness: Verifier) -> datetime:
    seconds = int.from_bytes(cosignature[:TIME_BYTES])
    message = b"cosignature/v1\ntime %d\n%b" % (seconds, text)
    if not (0 < seconds <= MAX_SECONDS and witness.verifies(message, cosignature[TIME_BYTES:])):
        raise Tampered(f"the cosignature of {quoted(witness.name)} does not verify", field="checkpoint")
    return _EPOCH + timedelta(seconds=seconds)
