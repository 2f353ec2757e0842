"""The order in which rows are logged, and the rows that are tried again."""

import pytest

from tests.support.importing import import_into, write
from tests.support.memory import MemoryLedger

HEADER = "occurred_at,type,actor,resource,kind,principal,allow\n"
STORY = [
    "resource.created doc file",
    "permission.granted doc user:ben read",
    "permission.revoked doc user:ben",
]


def create(day, actor="ann"):
    return f"2023-03-{day:02},resource.created,{actor},doc,file,,\n"


def grant(day, actor="ann", principal="ben", right="read"):
    return f"2023-03-{day:02},permission.granted,{actor},doc,,{principal},{right}\n"


def revoke(day):
    return f"2023-03-{day:02},permission.revoked,ann,doc,,ben,\n"


@pytest.fixture
def ledger():
    return MemoryLedger()


@pytest.fixture
def load(ledger, tmp_path):
    def load(*files):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        for number, lines in enumerate(files):
            write(folder / f"{number}.csv", HEADER + "".join(lines))
        return import_into(ledger, folder)

    return load


@pytest.mark.parametrize(
    "files",
    [
        [[create(1), revoke(3)], [grant(2)]],
        [[revoke(3), grant(2), create(1)]],
        [[revoke(3), grant(1), create(1)]],
        [[revoke(3), create(1), grant(1)]],
        [[revoke(2), grant(2), create(1)]],
        [[create(1), grant(1), revoke(1)]],
    ],
    ids=["two files", "newest first", "written from the top", "sorted by date", "a tie", "one day"],
)
def test_events_are_merged_by_time(load, files):
    imported = load(*files)
    assert imported.events == STORY
    assert {entry.outcome for entry in imported.entries} == {"applied"}
    assert load(*files).events == []


def test_a_tie_that_nothing_settles_is_warned_of(load):
    assert "the lower was taken as the earlier" in load([revoke(2), grant(2), create(1)]).warnings


def test_a_row_with_no_time_stays_after_those_before_it(load):
    assert load([grant(2), create(1), revoke(3).removeprefix("2023-03-03")]).events == STORY


def test_a_refused_row_is_tried_again_once_in_the_corrected_file(ledger, load):
    load([grant(2)])
    assert "stays so" in load([grant(2)]).warnings
    assert load([create(1), grant(2)]).events == STORY[:2]
    assert ledger.check("user:ben", "read", "doc")
    again = load([create(1), grant(2)])
    assert (again.events, again.warnings) == ([], "")


def test_a_refused_row_is_tried_again_once_its_resource_exists(load):
    load([grant(2), revoke(3)])
    load([create(1)])
    assert load([grant(2), revoke(3)]).events == STORY[1:]


def test_a_retry_never_undoes_a_later_row(ledger, load):
    load([create(1), grant(3, actor="cy"), revoke(4)])
    load([create(1), grant(2, principal="cy", right="manage"), grant(3, actor="cy"), revoke(4)])
    assert not ledger.check("user:ben", "read", "doc")


def test_a_forbidden_row_is_not_tried_again_for_a_right_that_came_later(load):
    sheet = [create(1), grant(2, actor="cy")]
    load(sheet)
    load([grant(3, principal="cy", right="manage")])
    assert load(sheet).events == []
