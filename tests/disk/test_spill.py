import random
import tempfile

import pytest

from ledger.disk import spill
from ledger.disk.spill import SpillDict, SpillList, spill_sorted
from ledger.model.errors import Unavailable

ODD = ["", "é", "half \ud800", "a\0b"]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(spill, "MAX_IN_MEMORY", 7)
    monkeypatch.setattr(spill, "CHUNK_ITEMS", 3)


@pytest.mark.parametrize("size", [0, 6, 7, 8, 50])
def test_a_list_gives_back_what_was_added(size):
    items = [(ODD[number % 4], 5**number) for number in range(size)]
    spilled = SpillList(tuple[str, int], items)
    assert (len(spilled), list(spilled), list(reversed(spilled))) == (size, items, items[::-1])
    assert list(spilled.part(4, 23)) == items[4:23]


def test_a_dict_behaves_as_one_in_memory_does():
    chance = random.Random(1)
    spilled = SpillDict(int | None)
    expected = {}
    for step in range(2000):
        key = chance.choice(ODD) + str(chance.randrange(15))
        value = chance.choice([None, step])
        match chance.randrange(4):
            case 0:
                spilled[key] = expected[key] = value
            case 1:
                assert spilled.setdefault(key, value) == expected.setdefault(key, value)
            case 2:
                assert spilled.pop(key, "none") == expected.pop(key, "none")
            case 3:
                assert (key in spilled, bool(spilled)) == (key in expected, bool(expected))
        if step % 50 == 0:
            assert (list(spilled), list(spilled.values())) == (list(expected), list(expected.values()))
            assert len(spilled) == len(expected)


def test_a_sort_keeps_the_order_of_equal_keys():
    chance = random.Random(2)
    items = [(chance.randrange(9), number) for number in range(200)]
    assert list(spill_sorted(tuple[int, int], items, lambda item: item[0])) == sorted(items)


def test_a_temporary_file_that_cannot_be_made_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(Unavailable, match="set TMPDIR"):
        SpillList(int, range(10))
