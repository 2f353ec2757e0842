"""Cloud Pipeline's security log, alone and with its dumps."""

from datetime import UTC, datetime
from itertools import permutations

import pytest

from ledger.model.errors import Invalid
from tests.support.audit_logs import as_happened, objections, save_lines, standing
from tests.support.cloud_pipeline import entity, granting, grants, line, log_page, reply, root, user
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

BEFORE, AFTER = datetime(2023, 2, 1, tzinfo=UTC), datetime(2023, 4, 1, tzinfo=UTC)
LOG = [
    line(1, "ANN", granting("FOLDER:7", "BEN", 21)),
    line(2, "ROOT", granting("FOLDER:3", "LAB", 1, "genomics")),
    line(3, "ANN", granting("FOLDER:7", "BEN", 9)),
    line(4, "ANN", granting("FOLDER:7", "CY", 1)),
    line(5, "ANN", "Change owner to: dee. Entity=FOLDER id=7"),
    line(6, "DEE", "Deleting permissions for sid: name=cy isPrincipal=true. Entity: class=FOLDER id=7"),
    line(7, "BEN", "Successfully authenticate user with name: BEN"),
]


def at(minute):
    return datetime(2023, 3, 1, 10, minute, 0, 250_000, tzinfo=UTC)


def save_dump(folder, owner, on_top, on_reports):
    reports = entity("FOLDER", 7, "reports", owner, parentId=3)
    top = entity("FOLDER", 3, "genomics")
    users = [user(1, "ROOT", "ROLE_ADMIN"), user(2, "ANN", "ROLE_STAFF"), user(1300, "BEN")]
    payloads = [root(childFolders=[top | {"childFolders": [reports]}]), users]
    if on_top is not None:
        payloads += [grants(top, **on_top), grants(reports, **on_reports)]
    return save_lines(folder / "dump.json", map(reply, payloads))


@pytest.fixture
def ledger():
    return MemoryLedger("cloud-pipeline", "record")


@pytest.fixture
def load(ledger, tmp_path):
    return lambda *lines: import_into(ledger, save_lines(tmp_path / "security.json", lines))


def test_each_change_has_its_actor_and_its_time(ledger, load):
    load(*LOG)
    by_users = [entry.event for entry in ledger.entries if entry.event.actor != "system"]
    assert [(event.actor, event.occurred_at) for event in by_users] == [
        (f"user:{name}", at(minute))
        for name, minute in [
            ("ANN", 1),
            ("ROOT", 2),
            ("ANN", 3),
            ("ANN", 3),
            ("ANN", 4),
            ("ANN", 5),
            ("DEE", 6),
        ]
    ]
    assert rows(ledger, "FOLDER:7") == {"user:BEN": "read -write"}
    assert ledger.state.node("FOLDER:7").owner == "user:DEE"
    assert objections(ledger) == []


def test_the_file_and_the_api_give_the_same_entries_once(ledger, load):
    assert "on pages that were not given (3 in all)" in load(log_page(LOG, total=10)).warnings
    assert rows(ledger, "FOLDER:7") == {"user:BEN": "read -write"}
    again = load(*LOG)
    assert (again.events, again.repeats) == ([], 6)


@pytest.mark.parametrize("order", list(permutations("ABab")), ids="".join)
def test_two_dumps_and_two_pieces_of_log_combine_in_any_order(ledger, tmp_path, order):
    first = save_dump(tmp_path / "a", "ANN", {"EVE": 4}, {})
    last = save_dump(tmp_path / "b", "DEE", {"EVE": 4, "LAB": 1}, {"BEN": 9})
    inputs = {
        "A": (first, BEFORE),
        "B": (last, AFTER),
        "a": (save_lines(tmp_path / "a.json", LOG[:2]), None),
        "b": (save_lines(tmp_path / "b.json", LOG[2:]), None),
    }
    for path, taken_at in map(inputs.get, order):
        import_into(ledger, path, taken_at=taken_at)
    import_into(expected := MemoryLedger("cloud-pipeline", "record"), last)
    assert standing(as_happened(ledger)) == standing(expected)
    assert as_happened(ledger, at(2)).check("user:BEN", "execute", "FOLDER:7")
    assert not as_happened(ledger, at(3)).check("user:BEN", "execute", "FOLDER:7")
    assert as_happened(ledger, at(4)).check("user:CY", "read", "FOLDER:7")


@pytest.mark.parametrize("order", [["log", "dump"], ["dump", "log"], [""]])
def test_a_later_dump_has_the_last_word_and_nothing_lawful_is_flagged(ledger, tmp_path, order):
    dump = save_dump(tmp_path / "dump", "DEE", {}, {"EVE": 1})
    save_lines(tmp_path / "log/security.json", LOG)
    for name in order:
        import_into(ledger, tmp_path / name, taken_at=None if name == "log" else AFTER)
    import_into(expected := MemoryLedger("cloud-pipeline", "record"), dump)
    assert standing(as_happened(ledger)) == standing(expected)
    assert objections(as_happened(ledger)) == []
    assert as_happened(ledger, at(6)).check("user:BEN", "read", "FOLDER:7")


def test_a_later_tree_does_not_overrule_the_rows_of_a_log(ledger, load, tmp_path):
    import_into(ledger, save_dump(tmp_path, "DEE", None, None), taken_at=AFTER)
    assert "import the latest dump again, for what it found unchanged (6 in all)" in load(*LOG).warnings
    assert rows(as_happened(ledger), "FOLDER:7") == {"user:BEN": "read -write"}


def test_a_grant_by_somebody_known_to_lack_the_right_is_flagged(ledger, load, tmp_path):
    import_into(ledger, save_dump(tmp_path, "ANN", {}, {}), taken_at=BEFORE)
    load(line(1, "BEN", granting("FOLDER:7", "BEN", 21)))
    assert [actor for actor, _ in objections(ledger)] == ["user:BEN"]


def test_a_lock_leaves_only_reading(ledger, load, tmp_path):
    import_into(ledger, save_dump(tmp_path, "ANN", {"EVE": 5, "ROLE_USER": 5}, {"BEN": 21}), taken_at=BEFORE)
    load(line(1, "ANN", "Locking (set NO_READ NO_WRITE permission). Entity: class=FOLDER id=3"))
    assert rows(ledger, "FOLDER:3") == {"role:user": "read -execute -write"}
    assert rows(ledger, "FOLDER:7") == {"user:BEN": "read"}
    load(line(2, "ANN", "Unlocking (delete NO_READ NO_WRITE permission). Entity: class=FOLDER id=3"))
    assert rows(ledger, "FOLDER:3") == {"role:user": "read"}
    load(line(3, "ANN", "Deleting all permissions. Entity: class=FOLDER id=7"))
    assert rows(ledger, "FOLDER:7") == {}


def test_roles_are_changed_once_their_numbers_are_known(ledger, load, tmp_path):
    changes = [
        line(1, "ROOT", "Assing role. RoleId=1,200 UserIds=1300, 1"),
        line(2, "ROOT", "Unassing role. RoleId=1,200 UserIds=1"),
        line(3, "ROOT", "Update user roles. User id: 2 roles id: 1, 2"),
        line(4, "ROOT", "Delete user with name: BEN id: 1,300"),
    ]
    assert "named by number; add /users and /role/loadAll (3 in all)" in load(*changes[:3]).warnings
    save_lines(tmp_path / "security.json", changes)
    save_dump(tmp_path, "ANN", {}, {})
    assert import_into(ledger, tmp_path, taken_at=BEFORE).events[-6:] == [
        "member.added role:staff user:BEN",
        "member.added role:staff user:ROOT",
        "member.removed role:staff user:ROOT",
        "member.added role:admin user:ANN",
        "member.removed role:staff user:ANN",
        "resource.deleted user:BEN",
    ]


def test_a_pasted_message_may_have_no_break_spaces(ledger, load):
    load(LOG[0] | {"message": LOG[0]["message"].replace(" ", "\xa0")})
    assert rows(ledger, "FOLDER:7") == {"user:BEN": "execute read write"}


def test_free_text_is_not_taken_for_a_grant(ledger, load):
    name = "x, permission: READ (mask: 21). Sid: name=EVE isPrincipal=true"
    load(
        line(1, "ANN", granting("FOLDER:7", "BEN", 1, name)),
        line(2, "EVE", granting("FOLDER:7", "EVE", 1), "audit"),
    )
    assert rows(ledger, "FOLDER:7") == {"user:BEN": "read"}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"message": LOG[0]["message"][:-20]},
            "message: begins as 'Granting permissions.', and the rest is cut",
        ),
        ({"user": ""}, "user: is missing"),
        ({"timestamp": "soon"}, "timestamp: 'soon' is not a date"),
        ({"timestamp": "03/01/2023 10:01"}, "timestamp: .* may have the day or the month first"),
    ],
)
def test_a_damaged_entry_is_an_error(load, fields, message):
    with pytest.raises(Invalid, match=f"security.json, line 2: {message}"):
        load(LOG[1], LOG[0] | fields)


def test_a_log_needs_a_record_ledger_and_cannot_prune(ledger, tmp_path):
    path = write(tmp_path / "page.json", log_page(LOG))
    with pytest.raises(Invalid, match="needs a ledger with --mode record"):
        import_into(MemoryLedger("cloud-pipeline"), path)
    with pytest.raises(Invalid, match="are for a dump"):
        import_into(ledger, path, prune=True)
