import itertools
import os
import shutil

import pytest

from ledger.model.errors import Invalid, NotFound, Tampered
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.mirror_reader import MirrorExtras, check_mirror, open_mirror
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Signer
from ledger.proofs.tiled_log import TiledLog
from tests.support.logs import SIGNER, MemoryLog, numbered

KEY = SIGNER.verifier


def grow(directory, *sizes):
    for size in sizes:
        log = MemoryLog(SIGNER, numbered(size))
        update_mirror(directory, KEY, log.file)
    return log


def rewritten(size, position):
    entries = numbered(size)
    entries[position] = b"rewritten"
    return MemoryLog(SIGNER, entries)


def check(directory):
    with open_mirror(directory, KEY) as mirror:
        return check_mirror(mirror)


def entries_of(directory, start=0):
    with open_mirror(directory, KEY) as mirror:
        return list(mirror.log.entries(start))


def files(directory):
    paths = (path for path in sorted(directory.rglob("*")) if path.is_file())
    return {str(path.relative_to(directory)): path.read_bytes() for path in paths}


def test_a_mirror_is_a_plain_tlog_tiles_directory(tmp_path):
    grow(tmp_path, 3, 255, 256, 300, 310)
    assert list(files(tmp_path)) == [
        "checkpoint",
        "tile/0/000",
        "tile/0/001.p/44",
        "tile/0/001.p/54",
        "tile/1/000.p/1",
        "tile/entries/000",
        "tile/entries/001.p/44",
        "tile/entries/001.p/54",
    ]
    assert check(tmp_path) == MirrorExtras()
    assert entries_of(tmp_path) == numbered(310)
    assert entries_of(tmp_path, 255) == numbered(310)[255:]


def test_an_update_fetches_only_the_entries_that_are_new(tmp_path):
    log = grow(tmp_path, 600, 800)
    assert [path for path in log.asked if "entries" in path] == ["tile/entries/002", "tile/entries/003.p/32"]
    assert grow(tmp_path, 800).asked == ["checkpoint"]


def test_a_mirror_takes_a_cosignature_that_comes_later(tmp_path):
    log = grow(tmp_path, 5)
    log.note += Signer.generate("witness").sign(b"").line()
    update_mirror(tmp_path, KEY, log.file)
    assert (tmp_path / "checkpoint").read_bytes() == log.note


def test_every_file_is_checked_old_partial_tiles_and_evidence_too(tmp_path):
    grow(tmp_path, 300, 520, 530)
    with pytest.raises(Tampered):
        update_mirror(tmp_path, KEY, rewritten(800, 2).file)
    for path, data in files(tmp_path).items():
        middle = len(data) // 2
        flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
        for wrong in (flipped, data[:-1], data + b"\n", b""):
            (tmp_path / path).write_bytes(wrong)
            with pytest.raises(Tampered):
                check(tmp_path)
        (tmp_path / path).write_bytes(data)
    assert check(tmp_path) == MirrorExtras(refused_checkpoints=1)


def test_every_file_of_the_log_is_needed(tmp_path):
    grow(tmp_path, 530)
    for path, data in files(tmp_path).items():
        (tmp_path / path).unlink()
        with pytest.raises(Tampered, match=f"{path}: is missing"):
            check(tmp_path)
        (tmp_path / path).write_bytes(data)


def test_the_first_bad_position_is_named(tmp_path):
    grow(tmp_path, 800)
    for name, position in (("002", 600), ("001", 301), ("001", 300)):
        bundle = tmp_path / "tile/entries" / name
        bundle.write_bytes(bundle.read_bytes().replace(b"entry %d" % position, b"ENTRY %d" % position))
        with pytest.raises(Tampered, match=f"position {position} ") as caught:
            check(tmp_path)
        assert caught.value.position == position


@pytest.mark.parametrize(
    "path",
    [
        "notes.txt",
        "tile/0/1",
        "tile/0/001",
        "tile/9/000",
        "tile/entries/000.p/6",
        "evidence/x",
        "evidence/x/y",
    ],
)
def test_a_stray_file_is_damage(tmp_path, path):
    grow(tmp_path, 5)
    (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / path).write_bytes(bytes(32))
    with pytest.raises(Tampered):
        check(tmp_path)


def test_an_older_checkpoint_cannot_hide_the_entries_after_it(tmp_path):
    old = grow(tmp_path, 5).note
    grow(tmp_path, 9)
    (tmp_path / "checkpoint").write_bytes(old)
    with pytest.raises(Tampered, match="lies beyond the 5 entries"):
        check(tmp_path)


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir, lambda path: path.symlink_to("../../0/000.p/5")])
def test_only_regular_files_are_read(tmp_path, make):
    grow(tmp_path, 5)
    (tmp_path / "tile/entries/000.p/5").unlink()
    make(tmp_path / "tile/entries/000.p/5")
    with pytest.raises(Tampered, match="is not a regular file"):
        check(tmp_path)


def test_a_huge_file_is_not_read(tmp_path):
    grow(tmp_path, 5)
    os.truncate(tmp_path / "checkpoint", 1 << 30)
    with pytest.raises(Tampered, match="is longer than any file"):
        check(tmp_path)


@pytest.mark.parametrize("size", [299, 300, 600])
def test_another_history_is_refused_and_kept_as_evidence(tmp_path, size):
    mirrored = open_checkpoint(grow(tmp_path, 300).note, KEY)
    before, fork = files(tmp_path), rewritten(size, 7)
    for _ in range(2):
        with pytest.raises(Tampered, match=f"history of {size} entries that does not extend the 300"):
            update_mirror(tmp_path, KEY, fork.file)
    (case,) = (tmp_path / "evidence").iterdir()
    assert (case / "checkpoint").read_bytes() == fork.note
    if size > 300:
        assert not TiledLog(open_checkpoint(fork.note, KEY), files(case).get).extends(mirrored)
    assert check(tmp_path) == MirrorExtras(refused_checkpoints=1)
    shutil.rmtree(case)
    assert files(tmp_path) == before


def test_a_log_that_has_shrunk_is_refused(tmp_path):
    with pytest.raises(Tampered, match="history of 8 entries that does not extend the 9"):
        grow(tmp_path, 9, 8)


@pytest.mark.parametrize("other", [Signer.generate(SIGNER.name), SIGNER.renamed("example.com/other")])
def test_the_origin_and_the_key_are_pinned(tmp_path, other):
    grow(tmp_path, 5)
    before, log = files(tmp_path), MemoryLog(other, numbered(9))
    for verifier in (other.verifier, KEY):
        with pytest.raises(Tampered, match="is not signed by the key"):
            update_mirror(tmp_path, verifier, log.file)
    assert files(tmp_path) == before


def test_an_entry_that_was_not_signed_is_never_stored(tmp_path):
    grow(tmp_path, 5)
    honest, lying = MemoryLog(SIGNER, numbered(9)), rewritten(9, 7)
    with pytest.raises(Tampered, match="position 7"):
        update_mirror(tmp_path, KEY, lambda path: (lying if "entries" in path else honest).file(path))
    assert entries_of(tmp_path) == numbered(5)
    assert not any(b"rewritten" in data for data in files(tmp_path).values())


def test_a_crash_at_any_step_leaves_a_sound_mirror_that_the_next_update_completes(tmp_path, monkeypatch):
    def crash_at(step):
        steps = itertools.count()
        monkeypatch.setattr(os, "fsync", lambda _: 1 / (next(steps) != step))

    for step in itertools.count():
        directory = tmp_path / str(step)
        crash_at(None)
        grow(directory, 200)
        crash_at(step)
        try:
            grow(directory, 530)
            break
        except ZeroDivisionError:
            crash_at(None)
        check(directory)
        assert entries_of(directory) in (numbered(200), numbered(530))
        grow(directory, 540)
        assert check(directory) == MirrorExtras()
        assert entries_of(directory) == numbered(540)
    assert step > 15


def test_an_update_that_was_cut_short_binds_the_log_and_is_not_fetched_again(tmp_path):
    log = MemoryLog(SIGNER, numbered(600))
    with pytest.raises(ZeroDivisionError):
        update_mirror(tmp_path, KEY, log.file, progress=lambda copied, size: 1 / (copied != 512))
    with pytest.raises(Tampered, match="the first update was cut short"):
        check(tmp_path)
    with pytest.raises(Tampered, match="does not extend the 600"):
        update_mirror(tmp_path, KEY, rewritten(700, 3).file)
    assert [path for path in grow(tmp_path, 700).asked if "entries" in path] == ["tile/entries/002.p/188"]
    assert entries_of(tmp_path) == numbered(700)


def test_a_folder_that_holds_something_else_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("...")
    with pytest.raises(Invalid, match="is not empty"):
        grow(tmp_path, 5)
    assert list(files(tmp_path)) == ["thesis.txt"]


def test_a_missing_directory_is_an_error_and_not_damage(tmp_path):
    with pytest.raises(NotFound):
        check(tmp_path / "absent")
