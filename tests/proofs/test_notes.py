"""Keys, checkpoints and cosignatures."""

import pickle

import pytest

from ledger.model.errors import Invalid, Tampered
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint, sign_checkpoint
from ledger.proofs.cosignature import check_witnessed
from ledger.proofs.note import COSIGNATURE, Signature, Signer, Verifier, sign_note
from tests.support.logs import RFC_LEAVES, SIGNER, plain_root

VKEY = "example.com/ledger+93727de6+AQOhB7/zzhC+HXDdGOdLwJln5NYwm6UNXx3chmQSVTG4"
WITNESS_VKEY = "example.com/witness+098ef77f+BCmsuuFBvMrwsi4alNNNC8c2HlJtC/4SyJeUvJMilm3X"
ROOT = "XcnaeacGWamtVZy3Ad7ZoqudgjqtL0lgz+Nw7/RgQyg="
TEXT = f"example.com/ledger\n8\n{ROOT}\n".encode()
SIGNATURE = (
    "— example.com/ledger k3J95q6YQNlT7G3X6BUsA0GMSqXigLZhUu2LaMIZflAYFKuIdyMOBntqnTph76E6vmGPzG9ZDDz4tQCc"
    "aYhYm3p+6AM=\n"
).encode()
COSIGNED = (
    "— example.com/witness CY73fwAAAABlU/EAHb1UbEP7FTgMGOE99VpYKuEh3/ScmpLD+EY5yzAbkWUt6FBtWg6UGz2vXBXRGg1a"
    "YF2HaXz7fqBMY4m0xTFlAw==\n"
).encode()
NOTE = TEXT + b"\n" + SIGNATURE
CHECKPOINT = Checkpoint("example.com/ledger", 8, plain_root(RFC_LEAVES))
WITNESS = Verifier.parse(WITNESS_VKEY, COSIGNATURE)


def test_the_known_answer_is_signed_and_opened_byte_for_byte():
    assert SIGNER.verifier.vkey == VKEY
    assert sign_checkpoint(SIGNER, 8, CHECKPOINT.root) == NOTE
    assert open_checkpoint(NOTE + COSIGNED, Verifier.parse(VKEY)) == CHECKPOINT
    assert check_witnessed(NOTE + COSIGNED, WITNESS).timestamp() == 1_700_000_000


def test_keys_survive_being_written_down():
    signer = Signer.generate("bücher.example/log")
    assert Signer.parse(signer.text() + "\n").verifier == signer.verifier
    assert Verifier.parse(signer.verifier.vkey) == signer.verifier
    assert pickle.loads(pickle.dumps(signer.verifier)) == signer.verifier
    assert signer.renamed("other").verifier == signer.verifier.renamed("other")


def test_no_repr_or_error_shows_the_secret():
    secret = SIGNER.text().split("+", 4)[4]
    assert secret[4:20] not in repr(SIGNER) + repr(vars(SIGNER))
    for parse, text in [(Verifier.parse, SIGNER.text()), (Signer.parse, SIGNER.text().replace("+9", "+8"))]:
        with pytest.raises(Invalid) as caught:
            parse(text)
        assert secret[4:20] not in str(caught.value)


@pytest.mark.parametrize(
    "vkey",
    ["", "a+b+c", VKEY[:-1], VKEY + "=", " " + VKEY, "x" + VKEY, VKEY.replace("de6", "DE6"), WITNESS_VKEY],
)
def test_a_malformed_vkey_is_invalid(vkey):
    with pytest.raises(Invalid, match=r"^vkey: "):
        Verifier.parse(vkey)


@pytest.mark.parametrize("name", ["", "a b", "a+b", "a\nb", "a\u00a0b", "a\x00", "\udcff"])
def test_a_key_cannot_have_a_name_that_a_note_cannot_hold(name):
    with pytest.raises(Invalid, match=r"^origin: "):
        Signer.generate(name)


def test_no_bit_of_a_cosigned_checkpoint_can_change():
    note = NOTE + COSIGNED

    def check(changed):
        open_checkpoint(changed, SIGNER.verifier)
        check_witnessed(changed, WITNESS)

    for at in range(len(note)):
        for bit in range(8):
            with pytest.raises(Tampered):
                check(note[:at] + bytes([note[at] ^ 1 << bit]) + note[at + 1 :])


@pytest.mark.parametrize(
    "note",
    [
        b"",
        TEXT,
        TEXT + b"\n",
        TEXT + SIGNATURE,
        TEXT + b"\n" + COSIGNED,
        NOTE[:-1],
        NOTE + b"\n",
        NOTE + b"more\n",
        NOTE + "— other AAAA\n".encode(),
        NOTE.replace(b"\n", b"\r\n"),
        NOTE + Signature(SIGNER.name, SIGNER.verifier.key_id, bytes(64)).line(),
        NOTE + COSIGNED * 100,
    ],
    ids=range(12),
)
def test_a_malformed_note_is_refused_though_it_may_hold_a_good_signature(note):
    with pytest.raises(Tampered, match=r"^checkpoint: "):
        open_checkpoint(note, SIGNER.verifier)


@pytest.mark.parametrize(
    "lines",
    [
        *(f"{size}\n{ROOT}" for size in ("08", "+8", "-8", " 8", "8_0", "\u0668", "", 2**63, "9" * 5000, 0)),
        *(f"8\n{root}" for root in (ROOT[:-1], ROOT[:-2] + "h=", ROOT.replace("+", "-"), "AAAA", ROOT + " ")),
        "8",
        f"8\n{ROOT}\n\nextension",
    ],
    ids=lambda lines: lines[:60],
)
def test_a_checkpoint_has_one_spelling_even_when_it_is_signed(lines):
    with pytest.raises(Tampered, match=r"^checkpoint: "):
        open_checkpoint(sign_note(SIGNER, f"{SIGNER.name}\n{lines}\n".encode()), SIGNER.verifier)


def test_extension_lines_and_unknown_signatures_are_passed_over():
    note = sign_note(SIGNER, TEXT + "one\u2028line\n".encode())
    assert (
        open_checkpoint(note + Signer.generate(SIGNER.name).sign(b"x").line() * 99, SIGNER.verifier)
        == CHECKPOINT
    )


def test_one_ledgers_checkpoint_cannot_pass_for_anothers_under_the_same_key():
    other = SIGNER.renamed("example.com/other")
    relabelled = sign_note(other, TEXT)
    with pytest.raises(Tampered, match=r"expected the origin 'example\.com/other'"):
        open_checkpoint(relabelled, other.verifier)
