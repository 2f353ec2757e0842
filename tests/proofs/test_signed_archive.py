import io
import zipfile
import zlib

import pytest

from ledger.model.errors import Tampered, TooLarge
from ledger.proofs import signed_archive
from ledger.proofs.checkpoint import open_checkpoint, sign_checkpoint
from ledger.proofs.encoding import format_base64, parse_base64
from ledger.proofs.handover import hand_over
from ledger.proofs.note import Signature, Signer, Verifier
from ledger.proofs.signed_archive import open_archive, sign_archive
from tests.support.logs import SIGNER

FILES = {"checkpoint": sign_checkpoint(SIGNER, 1, bytes(32)), "a.txt": b"some text"}
ARCHIVE = sign_archive(SIGNER, FILES)


def opened(data, key=SIGNER.verifier):
    return open_archive(data, list(FILES), Verifier.parse(key.vkey))[1]


def member(name, data, size=None):
    deflated = zlib.compress(data, wbits=-15)
    return signed_archive._Member(name.encode(), zlib.crc32(data), size or len(data), deflated)


def signed(body):
    """What someone who has the key can make."""
    signature = SIGNER.sign(signed_archive._signed_text(SIGNER.name, body)).data
    return body + b"acl-ledger evidence 1 " + format_base64(signature).encode()


def test_any_zip_reader_finds_the_members():
    with zipfile.ZipFile(io.BytesIO(ARCHIVE)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == opened(ARCHIVE) == FILES


def test_the_signature_cannot_pass_for_a_checkpoint_nor_a_checkpoints_for_it():
    text = signed_archive._signed_text(SIGNER.name, ARCHIVE[:-110])
    signature = parse_base64("signature", ARCHIVE[-88:].decode())
    assert SIGNER.verifier.verifies(text, signature)
    note = text + b"\n" + Signature(SIGNER.name, SIGNER.verifier.key_id, signature).line()
    with pytest.raises(Tampered, match="expected the origin"):
        open_checkpoint(note, SIGNER.verifier)
    of_the_checkpoint = parse_base64("signature", FILES["checkpoint"].split()[-1].decode())[4:]
    with pytest.raises(Tampered, match="signature does not verify"):
        opened(ARCHIVE[:-88] + format_base64(of_the_checkpoint).encode())


@pytest.mark.parametrize("signer", [Signer.generate(SIGNER.name), SIGNER.renamed("example.com/other")])
def test_a_true_checkpoint_does_not_carry_the_signature_of_another_key_or_ledger(signer):
    with pytest.raises(Tampered, match="signature does not verify"):
        opened(sign_archive(signer, FILES))


def test_after_a_rotation_either_key_opens_it_and_the_retired_one_cannot_sign_it():
    new = hand_over(SIGNER)
    files = FILES | {"checkpoint": sign_checkpoint(new, 5, bytes(32), [3])}
    assert opened(sign_archive(new, files)) == opened(sign_archive(new, files), new.verifier) == files
    with pytest.raises(Tampered, match="signature does not verify"):
        opened(sign_archive(SIGNER, files))


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ([], "lacks the member a.txt"),
        ([member("../../etc/passwd", b"x")], "has '../../etc/passwd' where a.txt belongs"),
        ([member("a.txt", b"x"), member("a.txt", b"y")], "has a further member"),
        ([member("a.txt", bytes(2**22), size=10)], "a.txt is damaged, or longer than it may be"),
        ([member("a.txt", b"x", size=2**31)], "claim more than 134,217,728 bytes"),
        ([member("a.txt", b"x")._replace(deflated=zlib.compress(b"x", wbits=-15) + b"hidden")], "is damaged"),
    ],
)
def test_a_hostile_archive_is_refused_although_it_is_signed(rest, cause):
    body = signed_archive._laid_out([member("checkpoint", FILES["checkpoint"]), *rest])
    with pytest.raises(Tampered, match=cause):
        opened(signed(body))


def test_a_directory_that_would_show_other_readers_another_member_is_refused():
    head, _, tail = ARCHIVE[:-110].rpartition(b"a.txt")
    with pytest.raises(Tampered, match="ZIP headers were changed"):
        opened(signed(head + b"b.exe" + tail))


def test_a_bomb_in_the_place_of_the_checkpoint_is_not_inflated():
    body = signed_archive._laid_out([member("checkpoint", bytes(2**22)), member("a.txt", b"x")])
    with pytest.raises(Tampered, match="checkpoint is damaged, or longer than it may be"):
        opened(signed(body))


def test_what_is_too_large_to_be_opened_is_not_signed(monkeypatch):
    monkeypatch.setattr(signed_archive, "MAX_BYTES", 100)
    with pytest.raises(TooLarge, match="the limit is 100"):
        sign_archive(SIGNER, FILES)
    with pytest.raises(Tampered, match="is longer than 100 bytes"):
        opened(ARCHIVE)
