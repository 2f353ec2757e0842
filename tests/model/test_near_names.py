import pytest

from ledger.model.edit import Edit
from ledger.model.near_names import MAX_SCANNED_NAMES, near_names
from ledger.model.seen_names import SeenNames
from ledger.model.state import State

KNOWN = ("user:kit", "user:Zo\u00eb", "user:ann@example.org", "group:Finance", "/Projects/atlas")


def seen(*names):
    edit = Edit(State(), 1)
    for name in names:
        edit.create(name, "folder")
    found = SeenNames(edit.state)
    found.follow((), edit.changes)
    return found


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("user:KIT", ["user:kit"]),
        ("user:zoe\u0308", ["user:Zo\u00eb"]),
        ("user:finance", ["group:Finance"]),
        ("projects/atlas/", ["/Projects/atlas"]),
        ("user:kti", ["user:kit"]),
        ("user:ki\u200bt", ["user:kit"]),
        ("user:k\u0456t", ["user:kit"]),
        ("/Project/atlas", ["/Projects/atlas"]),
        ("user:ann", ["user:ann@example.org"]),
        ("atlas", ["/Projects/atlas"]),
        ("user:someone-else", []),
    ],
)
def test_a_near_name_is_found(typed, expected):
    assert near_names(seen(*KNOWN), typed) == expected


def test_a_slip_is_found_among_more_names_than_are_scanned():
    names = seen(*(f"file-{number}" for number in range(MAX_SCANNED_NAMES)), *KNOWN)
    assert near_names(names, "/projcets/atlas") == ["/Projects/atlas"]
    assert near_names(names, "atlas") == []
    assert len(near_names(names, "file")) == 3
