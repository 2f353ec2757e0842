from datetime import UTC, datetime

import msgspec
import pytest

from ledger.model.errors import Tampered
from ledger.proofs.merkle import prove_inclusion
from ledger.proofs.note import Signer
from ledger.proofs.receipt import Proof, check_receipt, check_receipts, format_proof, parse_proof
from ledger.wire.ledgers import Receipt
from tests.support.logs import SIGNER, MemoryLog, plain_root


def entry(position):
    now = datetime(2024, 1, 1, tzinfo=UTC)
    event = {"type": "resource.updated", "actor": "user:ann", "resource": f"/{position}"}
    times = {"recorded_at": now, "effective_at": now}
    return msgspec.json.encode(
        {"v": 1, "position": position, **times, "client": "app", "event": event, "outcome": "applied"}
    )


def receipt(entries, position):
    hashes = prove_inclusion(position, len(entries), lambda start, stop: plain_root(entries[start:stop]))
    return Receipt(entries[position], format_proof(Proof(position, hashes, MemoryLog(SIGNER, entries).note)))


ENTRIES = [entry(position) for position in range(7)]
RECEIPT = receipt(ENTRIES, 5)


def test_a_receipt_gives_back_its_entry():
    assert RECEIPT.proof.startswith("c2sp.org/tlog-proof@v1\nindex 5\n")
    assert check_receipt(RECEIPT, SIGNER.verifier).event.resource == "/5"
    assert check_receipt(receipt(ENTRIES[:1], 0), SIGNER.verifier).position == 0


def test_an_extra_line_is_passed_over():
    assert parse_proof(RECEIPT.proof.replace("index", "extra AAAA\nindex")) == parse_proof(RECEIPT.proof)


def test_a_receipt_holds_for_one_entry_and_one_key():
    with pytest.raises(Tampered, match="position 5"):
        check_receipt(Receipt(ENTRIES[4], RECEIPT.proof), SIGNER.verifier)
    with pytest.raises(Tampered, match="is not signed by the key"):
        check_receipt(RECEIPT, Signer.generate(SIGNER.name).verifier)


def test_an_entry_must_know_its_own_position():
    with pytest.raises(Tampered, match="at position 0 says it is at 1"):
        check_receipt(receipt(ENTRIES[1:], 0), SIGNER.verifier)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("index 5", new) for new in ("index 4", "index 05", "index  5", "index 7", "", "extra !\nindex 5")),
        ("index 5\n", ""),
        ("index 5", "index 5\nextra AAAA"),
        ("@v1", "@v2"),
        ("@v1", "@v1\udc80"),
        ("\n", "\r\n"),
        ("\n\n", "\n"),
    ],
)
def test_a_proof_has_one_spelling(old, new):
    with pytest.raises(Tampered):
        check_receipt(Receipt(RECEIPT.entry, RECEIPT.proof.replace(old, new)), SIGNER.verifier)


@pytest.mark.parametrize(
    "answer",
    [RECEIPT, {"position": 5, "outcome": "applied", "receipt": RECEIPT}, {"results": [{"receipt": RECEIPT}]}],
)
def test_a_receipt_is_found_in_every_shape_of_answer(answer):
    ((found, entry),) = check_receipts(msgspec.json.encode(answer), SIGNER.verifier)
    assert (found, entry.position) == (RECEIPT, 5)


@pytest.mark.parametrize(
    "answer",
    [
        msgspec.Raw(b"not JSON"),
        msgspec.Raw(b'{"results":[' * 100_000),
        {"results": []},
        {"results": [{"receipt": RECEIPT}, {"position": 6}]},
        {"position": 4, "receipt": RECEIPT},
        {"outcome": "refused", "receipt": RECEIPT},
    ],
    ids=range(6),
)
def test_an_answer_passes_only_if_receipts_bear_out_all_its_results(answer):
    with pytest.raises(Tampered):
        check_receipts(msgspec.json.encode(answer), SIGNER.verifier)
