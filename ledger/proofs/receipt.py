"""Proofs that stand alone (c2sp.org/tlog-proof), and receipts: an entry with such a proof.

c2sp.org/tlog-proof@v1
extra BASE64              optional and unsigned; we write none, and pass over any that we read
index 5
the inclusion proof, one hash to a line
an empty line
the checkpoint
"""

import msgspec
from msgspec import Struct

from ledger.model.entries import Entry, Outcome, Reason, decode_entry
from ledger.model.errors import Tampered
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.encoding import format_hashes, parse_base64, parse_decimal, parse_hash, parse_lines
from ledger.proofs.merkle import check_inclusion, leaf_hash
from ledger.proofs.note import Verifier
from ledger.wire.ledgers import Receipt

HEADER = "c2sp.org/tlog-proof@v1"


class Proof(Struct, frozen=True):
    """An inclusion proof, with the signed checkpoint that it leads to."""

    position: int
    hashes: list[bytes]
    note: bytes


class _Answer(Struct):
    """A receipt, or anything that `POST events?receipt=true` answers: a result, a refusal or a batch."""

    entry: bytes | None = None
    proof: str | None = None
    receipt: Receipt | None = None
    position: int | None = None
    outcome: Outcome | None = None
    reason: Reason | None = None
    results: list["_Answer"] = []


def format_proof(proof: Proof) -> str:
    return f"{HEADER}\nindex {proof.position}\n{format_hashes(proof.hashes)}\n{proof.note.decode()}"


def parse_proof(text: str) -> Proof:
    head, separator, note = text.encode(errors="surrogatepass").partition(b"\n\n")
    header, *lines = parse_lines("proof", head + b"\n")
    if header != HEADER or not separator:
        raise Tampered(f"proof: expected the line {HEADER}, and an empty line before the checkpoint")
    if lines and lines[0].startswith("extra "):
        parse_base64("proof: extra", lines.pop(0).removeprefix("extra "))
    if not lines or not lines[0].startswith("index "):
        raise Tampered("proof: lacks the line with its index")
    position = parse_decimal("proof: index", lines[0].removeprefix("index "))
    return Proof(position, [parse_hash("proof: hash", line) for line in lines[1:]], note)


def check_proof(proof: Proof, entry: bytes, verifier: Verifier) -> Checkpoint:
    """Check that a signed log holds these bytes at the proof's position, and return its checkpoint."""
    checkpoint = open_checkpoint(proof.note, verifier)
    check_inclusion(proof.position, checkpoint.size, leaf_hash(entry), checkpoint.root, proof.hashes)
    return checkpoint


def check_receipt(receipt: Receipt, verifier: Verifier) -> Entry:
    """Check that the log with this key holds the receipt's entry, and return the entry."""
    proof = parse_proof(receipt.proof)
    check_proof(proof, receipt.entry, verifier)
    entry = decode_entry(receipt.entry)
    if entry.position != proof.position:
        raise Tampered(
            f"receipt: the entry at position {proof.position} says it is at {entry.position}", proof.position
        )
    return entry


def check_receipts(answer: bytes, verifier: Verifier) -> list[tuple[Receipt, Entry]]:
    """Check each receipt in a saved answer. What the answer says beside it must agree with the entry."""
    try:
        whole = msgspec.json.decode(answer, type=_Answer)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Tampered(f"receipt: is not the JSON that the service answers with: {error}") from None
    checked = []
    for result in whole.results or [whole]:
        receipt = result.receipt
        if receipt is None and result.entry is not None and result.proof is not None:
            receipt = Receipt(result.entry, result.proof)
        if receipt is None:
            raise Tampered("receipt: is missing; submit with ?receipt=true to get one")
        entry = check_receipt(receipt, verifier)
        for field in ("position", "outcome", "reason"):
            signed = getattr(entry, field)
            if getattr(result, field) not in (None, signed):
                raise Tampered(f"{field}: differs from the signed entry, which has {signed}", entry.position)
        checked.append((receipt, entry))
    return checked
