"""The members of an evidence file: writing them, and checking that they agree with one another."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import msgspec

from ledger.exporting.spreadsheet import csv_line, unguarded
from ledger.model.errors import Tampered
from ledger.proofs.checkpoint import Checkpoint, check_not_retired
from ledger.proofs.encoding import parse_decimal
from ledger.proofs.merkle import check_inclusion, leaf_hash
from ledger.proofs.note import Signer, Verifier
from ledger.proofs.receipt import parse_proof
from ledger.proofs.signed_archive import CHECKPOINT, open_archive, sign_archive
from ledger.service.evidence.answer import ENTRIES_COLUMN, MAX_CSV_BYTES, MAX_ENTRIES, MAX_ROWS
from ledger.service.evidence.page import AnswerTable, render_page
from ledger.wire.evidence import Statement

STATEMENT = "statement.json"
PAGE = "evidence.html"
ANSWER = "answer.csv"
ENTRIES = "entries.jsonl"
PROOFS = "proofs.txt"
MEMBERS = (CHECKPOINT, STATEMENT, PAGE, ANSWER, ENTRIES, PROOFS)


class Evidence(NamedTuple):
    """What a file holds. `entries` are by position, in order."""

    statement: Statement
    note: bytes
    checkpoint: Checkpoint
    csv: bytes
    entries: Mapping[int, bytes]


def write_evidence(signer: Signer, evidence: Evidence, proofs: Sequence[str]) -> bytes:
    """Make the file. `proofs` are the entries' tlog-proofs, which all end in the same checkpoint."""
    files = {
        CHECKPOINT: evidence.note,
        STATEMENT: _encoded(evidence.statement),
        PAGE: _page(evidence, read_table(evidence.csv)),
        ANSWER: evidence.csv,
        ENTRIES: b"".join(entry + b"\n" for entry in evidence.entries.values()),
        PROOFS: b"".join(proof.encode().removesuffix(evidence.note) for proof in proofs),
    }
    return sign_archive(signer, files)


def open_evidence(data: bytes, verifier: Verifier) -> Evidence:
    """Verify a file. Even whoever has the key cannot add an entry, or have the page say something else."""
    checkpoint, files = open_archive(data, MEMBERS, verifier)
    try:
        statement = msgspec.json.decode(files[STATEMENT], type=Statement)
    except (ValueError, RecursionError) as error:
        raise Tampered(str(error), field=STATEMENT) from None
    if _encoded(statement) != files[STATEMENT]:
        raise Tampered("is not spelt as the format has it", field=STATEMENT)
    if statement.origin != checkpoint.origin or not 0 <= statement.known_at < checkpoint.size:
        raise Tampered("is not about the log of the checkpoint", field=STATEMENT)
    table = read_table(files[ANSWER])
    words = {word for row in table.rows for word in row[-1].split()}
    cited = sorted({*statement.also_cited, *(parse_decimal(ANSWER, word) for word in words)})
    if len(cited) > MAX_ENTRIES or max(cited, default=0) > statement.known_at:
        raise Tampered("cites too many entries, or one beyond known_at", field=ANSWER)
    entries = _proved(cited, files, checkpoint)
    evidence = Evidence(statement, files[CHECKPOINT], checkpoint, files[ANSWER], entries)
    if _page(evidence, table) != files[PAGE]:
        raise Tampered("does not show what the other members hold", field=PAGE)
    return evidence


def read_table(data: bytes) -> AnswerTable:
    """Parse an answer. It has to be spelt as it is written, so that every spreadsheet reads the same."""
    malformed = Tampered("is not a table as the format has it", field=ANSWER)
    if len(data) > MAX_CSV_BYTES:
        raise malformed
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CSV_BYTES))
    try:
        text = data.decode("utf-8-sig")
        records = islice(csv.reader(io.StringIO(text, newline="")), MAX_ROWS + 1)
        header, *rows = ([unguarded(cell) for cell in record] for record in records)
    except (ValueError, csv.Error):
        raise malformed from None
    is_even = header[-1:] == [ENTRIES_COLUMN] and all(len(row) == len(header) for row in rows)
    if not is_even or "".join(map(csv_line, (header, *rows))) != text:
        raise malformed
    return AnswerTable(header, rows)


def _proved(cited: Sequence[int], files: Mapping[str, bytes], checkpoint: Checkpoint) -> dict[int, bytes]:
    """Check that the file has just the cited entries, each with its proof."""
    entries = _split(files, ENTRIES, b"\n", len(cited))
    proofs = _split(files, PROOFS, b"\n\n", len(cited))
    for position, entry, text in zip(cited, entries, proofs, strict=True):
        proof = parse_proof(text.decode(errors="replace") + "\n\n")
        if proof.position != position:
            raise Tampered(f"lacks the proof of the entry at position {position}", position, field=PROOFS)
        check_inclusion(position, checkpoint.size, leaf_hash(entry), checkpoint.root, proof.hashes)
    check_not_retired(checkpoint, entries)
    return dict(zip(cited, entries, strict=True))


def _split(files: Mapping[str, bytes], name: str, end: bytes, count: int) -> list[bytes]:
    *parts, rest = files[name].split(end, count)
    if rest or len(parts) != count:
        raise Tampered(f"does not have just the {count:,} entries that the answer cites", field=name)
    return parts


def _encoded(statement: Statement) -> bytes:
    return msgspec.json.format(msgspec.json.encode(statement)) + b"\n"


def _page(evidence: Evidence, table: AnswerTable) -> bytes:
    return render_page(evidence.statement, evidence.checkpoint, table, evidence.entries)
