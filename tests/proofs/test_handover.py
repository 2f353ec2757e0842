from itertools import product

import pytest
from tlog_scales.signing import Vkey
from tlog_scales.tlog import Checkpoint as TheirCheckpoint

from ledger.model.errors import Conflict, Invalid, Tampered
from ledger.proofs.checkpoint import open_checkpoint, sign_checkpoint
from ledger.proofs.handover import MAX_HANDOVERS, hand_over
from ledger.proofs.key_chain import RetiredKey
from ledger.proofs.keys import format_key_file, parse_key_file
from ledger.proofs.mirror_reader import check_mirror, open_mirror
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Handover, Signer, Verifier, split_note
from ledger.service.datadir import Heads
from tests.support.logs import SIGNER as FIRST
from tests.support.logs import MemoryLog, numbered, plain_root

SECOND = hand_over(FIRST)
THIRD = hand_over(SECOND)
KEYS = FIRST, SECOND, THIRD
LAST_SIZES = 10, 20
ROOT = bytes(32)


def note(signer, size, last_sizes=LAST_SIZES, root=ROOT):
    return sign_checkpoint(signer, size, root, last_sizes[: len(signer.handovers)])


def given(signer, *seen):
    """Someone who was given one vkey, and has opened these checkpoints."""
    verifier = Verifier.parse(signer.verifier.vkey)
    for each in seen:
        open_checkpoint(each, verifier)
    return verifier


def log_of(signer, size):
    log = MemoryLog(FIRST, numbered(size))
    log.note = note(signer, size, root=plain_root(log.entries))
    return log


def test_the_first_vkey_alone_opens_a_checkpoint_of_any_key():
    assert [open_checkpoint(note(key, 7), given(FIRST)).key_number for key in KEYS] == [1, 2, 3]


@pytest.mark.parametrize(("held", "retired"), list(product(range(3), range(2))))
def test_a_retired_key_signs_up_to_its_last_checkpoint_and_no_further(held, retired):
    verifier = given(KEYS[held], note(THIRD, 30))
    last = LAST_SIZES[retired]
    assert open_checkpoint(note(KEYS[retired], last), verifier).size == last
    with pytest.raises(RetiredKey, match=f"retired at {last} entries has signed {last + 1}"):
        open_checkpoint(note(KEYS[retired], last + 1), verifier)


def test_a_forgery_that_was_seen_first_shows_once_the_hand_over_is_seen():
    with pytest.raises(RetiredKey, match="retired at 10 entries has signed 11"):
        given(FIRST, note(FIRST, 11), note(SECOND, 15))


def test_a_retired_key_cannot_move_the_end_of_the_one_before_it():
    verifier = given(FIRST, note(THIRD, 30), note(SECOND, 15, (99,)), note(SECOND, 15, (1,)))
    assert open_checkpoint(note(FIRST, 10), verifier).size == 10
    with pytest.raises(RetiredKey):
        open_checkpoint(note(FIRST, 11), verifier)


@pytest.mark.parametrize("retired", [FIRST, SECOND])
def test_a_second_hand_over_is_refused_in_every_ledger_of_the_installation(retired):
    verifier, thief = given(FIRST, note(THIRD, 30)), hand_over(retired)
    for name in (FIRST.name, "example.com/other"):
        with pytest.raises(RetiredKey, match="two different keys"):
            open_checkpoint(note(thief.renamed(name), 40), verifier.renamed(name))


def test_a_retired_key_cannot_put_a_key_of_its_own_in_front(monkeypatch):
    invented = Signer.generate(FIRST.name)
    monkeypatch.setattr(Signer, "generate", lambda name: FIRST)
    with pytest.raises(RetiredKey):
        given(FIRST, note(SECOND, 15), note(hand_over(invented), 40))


def test_whoever_has_only_the_new_vkey_takes_nothing_on_the_word_of_the_old_key():
    for forged in (note(FIRST, 5), note(hand_over(FIRST), 40)):
        with pytest.raises(Tampered):
            open_checkpoint(forged, given(SECOND))


def test_a_key_that_was_not_handed_over_to_is_refused():
    stranger = Signer.generate(FIRST.name)
    unsigned = Handover(FIRST.verifier.public_key, bytes(64))
    for signer in (stranger.succeeding(SECOND.handovers), stranger.succeeding([unsigned])):
        with pytest.raises(Tampered, match="hand-over from key 1 does not verify"):
            open_checkpoint(note(signer, 40), given(FIRST))


def test_no_byte_of_the_hand_overs_can_be_changed_or_cut():
    text, (signature, line) = split_note(note(THIRD, 30))
    data = line.data
    damaged = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]
    for each in [*damaged, *(data[:length] for length in range(1, len(data))), data[104:]]:
        with pytest.raises(Tampered):
            given(FIRST, text + b"\n" + signature.line() + line._replace(data=each).line())


def test_the_last_sizes_of_one_ledger_are_worthless_in_another():
    text, (signature, own) = split_note(note(SECOND, 30))
    _, (_, other) = split_note(note(SECOND.renamed("example.com/other"), 30, (99,)))
    with pytest.raises(Tampered, match="signature on its hand-overs"):
        given(FIRST, text + b"\n" + signature.line() + own._replace(data=other.data).line())


def test_another_tool_reads_the_checkpoint_with_the_present_vkey():
    theirs = TheirCheckpoint.from_text(note(THIRD, 30).decode())
    theirs.verify(Vkey.from_string(THIRD.verifier.vkey))
    assert theirs.size == 30


def test_the_longest_chain_fits_a_recorded_head_and_grows_no_further(tmp_path):
    signer = FIRST
    for _ in range(MAX_HANDOVERS):
        signer = hand_over(signer)
    heads = Heads(tmp_path)
    heads.record("docs", 7, note(signer, 7, (1,) * MAX_HANDOVERS))
    assert open_checkpoint(heads.read("docs"), given(FIRST)).key_number == MAX_HANDOVERS + 1
    heads.record("docs", 8, note(FIRST, 8))
    assert heads.read("docs") == note(FIRST, 8)
    with pytest.raises(Conflict, match="limit"):
        hand_over(signer)


def test_a_key_file_holds_its_hand_overs():
    text = format_key_file(THIRD)
    assert parse_key_file(text.replace("\n", "\r\n") + "\r\n").keys == THIRD.keys
    assert format_key_file(FIRST) == FIRST.text()
    for damaged in (text[:-4], text.rpartition("\n")[0], f"{text}\nAAAA"):
        with pytest.raises(Invalid, match="not the hand-overs"):
            parse_key_file(damaged)


@pytest.mark.parametrize("held", KEYS)
def test_a_mirror_carries_on_with_any_of_the_vkeys(tmp_path, held):
    update_mirror(tmp_path, given(FIRST), log_of(FIRST, 8).file)
    assert update_mirror(tmp_path, given(held), log_of(THIRD, 30).file)[0] == 8
    with open_mirror(tmp_path, given(FIRST)) as mirror:
        assert list(mirror.log.entries()) == numbered(30)


@pytest.mark.parametrize("thief", [FIRST, hand_over(FIRST)], ids=["goes on", "hands over again"])
def test_a_mirror_refuses_a_retired_key_and_keeps_the_evidence(tmp_path, thief):
    update_mirror(tmp_path, given(FIRST), log_of(SECOND, 15).file)
    with pytest.raises(Tampered, match=r"retired.* the evidence is in"):
        update_mirror(tmp_path, given(FIRST), log_of(thief, 16).file)
    for held in (FIRST, SECOND):
        with open_mirror(tmp_path, given(held)) as mirror:
            assert (mirror.log.checkpoint.size, check_mirror(mirror).refused_checkpoints) == (15, 1)
