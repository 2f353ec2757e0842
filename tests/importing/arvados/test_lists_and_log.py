import pytest
import yaml

from ledger.model.errors import Invalid
from tests.support.arvados import (
    ALL_USERS,
    ANN,
    ANONYMOUS,
    ATLAS,
    BEN,
    CY,
    DEE,
    LAB,
    PAPER,
    RAW,
    ROOT,
    SCANS,
    link,
    log_row,
    page,
    uuid,
)
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger


def sample():
    users = {ROOT: "root", ANN: "ann", BEN: "ben", CY: "cy", DEE: "dee"}
    return {
        "user": [
            {
                "uuid": id,
                "owner_uuid": ROOT,
                "username": name,
                "is_admin": id in (ROOT, DEE),
                "prefs": "SECRET",
            }
            for id, name in users.items()
        ],
        "group": [
            {"uuid": RAW, "owner_uuid": ATLAS, "name": "Raw", "group_class": "project", "can_write": True},
            {"uuid": ATLAS, "owner_uuid": ANN, "name": "Atlas", "group_class": "project"},
            {"uuid": LAB, "owner_uuid": ROOT, "name": "Lab", "group_class": "role"},
        ],
        "collection": [
            {"uuid": SCANS, "owner_uuid": RAW, "name": "Scans", "properties": {"actor": "SECRET"}},
            {"uuid": PAPER, "owner_uuid": BEN, "name": "Paper\ndraft"},
        ],
        "link": [
            link(1, BEN, "can_read", LAB),
            link(2, LAB, "can_write", ATLAS),
            link(3, CY, "can_manage", PAPER),
            link(4, CY, "can_read", PAPER),
            link(5, CY, "can_login", uuid("2x53u", "shell")),
            link(6, None, "can_read", None),
            link(7, CY, "favourite", SCANS, "star"),
            link(8, CY, "can_read", uuid("4zz18", "gone")),
        ],
    }


@pytest.fixture
def ledger():
    return MemoryLedger("arvados", "record")


@pytest.fixture
def load(ledger, tmp_path_factory):
    def load(lists, missing=0, **options):
        folder = tmp_path_factory.mktemp("dump")
        for name, items in lists.items():
            write(folder / f"{name}s.json", page(name, items, missing))
        return import_into(ledger, folder, **options)

    return load


def test_checks_give_the_answers_of_arvados(ledger, load):
    warnings = load(sample()).warnings

    assert ledger.check(f"user:{ANN}", "can_manage", SCANS)
    assert ledger.check(f"user:{BEN}", "can_read", SCANS)
    assert not ledger.check(f"user:{BEN}", "can_write", SCANS)
    assert ledger.check(f"user:{CY}", "can_manage", PAPER)
    assert ledger.rules.who(ledger.state, SCANS, "read") == [f"user:{ANN}", f"user:{BEN}", f"user:{DEE}"]
    assert ledger.state.node(f"group:{RAW}").kind == "project"
    assert warnings.count("links.json, line 1: skipped a") == 4
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert load(sample()).events == []


def test_an_edited_dump_logs_exactly_the_edit(load):
    load(dump := sample())
    del dump["link"][2], dump["link"][0]
    dump["collection"][0]["owner_uuid"] = ATLAS
    dump["user"][4]["is_admin"] = False

    assert sorted(load(dump).events) == [
        f"member.removed role:admin user:{DEE}",
        f"owner.changed {SCANS} group:{ATLAS}",
        f"permission.granted {PAPER} user:{CY} can_read",
        f"permission.revoked group:{LAB} user:{BEN}",
    ]


def test_projects_that_swap_places_never_form_a_cycle(ledger, load):
    load(dump := sample())
    dump["group"][0]["owner_uuid"], dump["group"][1]["owner_uuid"] = ANN, RAW
    assert load(dump).events == [
        f"owner.changed group:{RAW} user:{ANN}",
        f"owner.changed group:{ATLAS} group:{RAW}",
    ]


def test_a_ring_of_owners_gives_the_same_access_through_a_row(ledger, load):
    dump = sample()
    dump["group"][1]["owner_uuid"] = RAW
    dump["link"] = [link(1, CY, "can_write", RAW), link(2, BEN, "can_read", ATLAS)]
    load(dump)
    assert ledger.check(f"user:{CY}", "can_write", f"group:{ATLAS}")
    assert ledger.check(f"user:{BEN}", "can_read", f"group:{RAW}")
    assert load(dump).events == []


def test_what_passes_to_the_system_user_leaves_its_owner(ledger, load):
    load(dump := sample())
    dump["collection"][1]["owner_uuid"] = ROOT
    load(dump)
    assert not ledger.check(f"user:{BEN}", "read", PAPER)
    assert load(dump).events == []


def test_the_built_in_groups_reach_all_users_and_the_public(ledger, load):
    dump = sample() | {
        "link": [link(1, ALL_USERS, "can_write", PAPER), link(2, ANONYMOUS, "can_read", SCANS)]
    }
    load(dump)
    assert ledger.rules.open_to(ledger.state, PAPER, "update") == "authenticated"
    assert ledger.rules.open_to(ledger.state, SCANS, "read") == "everyone"

    dump["link"].append(link(3, CY, "can_read", ALL_USERS))
    load(dump)
    assert rows(ledger, f"group:{ALL_USERS}") == {f"user:{CY}": "can_read"}


def test_a_list_with_pages_missing_removes_nothing(load):
    load(dump := sample())
    dump["link"] = [link(9, DEE, "can_read", PAPER)]
    imported = load(dump, missing=8)
    assert imported.events == [f"permission.granted {PAPER} user:{DEE} can_read"]
    assert "pages of this list are missing" in imported.warnings
    with pytest.raises(Invalid, match="--prune needs all"):
        load(dump, missing=8, prune=True)


def test_pruning_deletes_only_the_types_that_are_listed(ledger, load):
    load(dump := sample())
    assert load({"collection": dump["collection"][:1]}).events == []
    assert load({"collection": dump["collection"][:1]}, prune=True).events == [f"resource.deleted {PAPER}"]
    assert load({"link": []}, prune=True).events == [
        f"permission.revoked group:{ATLAS} group:{LAB}",
        f"permission.revoked group:{LAB} user:{BEN}",
    ]


def history():
    paper = {"uuid": PAPER, "owner_uuid": BEN, "name": "Paper", "manifest_text": "SECRET"}
    manage, read = link(3, CY, "can_manage", PAPER), link(4, CY, "can_read", PAPER)
    return [
        log_row(1, BEN, "create", None, paper),
        log_row(2, BEN, "create", None, manage),
        log_row(3, ROOT, "create", None, read),
        log_row(4, BEN, "crunchstat", None, paper),
        log_row(5, CY, "update", paper, paper | {"name": "Final"}),
        log_row(6, BEN, "destroy", manage, None),
        log_row(7, BEN, "delete", read, None),
    ]


def test_log_rows_become_history_with_their_actors_and_times(ledger, load):
    imported = load({"log": history()[::-1]})

    assert imported.events == [
        f"resource.created {PAPER} collection user:{BEN} Paper",
        f"permission.granted {PAPER} user:{CY} can_manage",
        f"permission.granted {PAPER} user:{CY} can_manage",
        f"resource.renamed {PAPER} Final",
        f"permission.granted {PAPER} user:{CY} can_read",
        f"permission.revoked {PAPER} user:{CY}",
    ]
    assert [entry.event.actor[-3:] for entry in imported.entries] == [
        "ben",
        "ben",
        "tem",
        "0cy",
        "ben",
        "ben",
    ]
    assert [entry.effective_at.day for entry in imported.entries] == [1, 2, 3, 5, 6, 7]
    assert not any(b"SECRET" in entry for entry in ledger.encoded)


def test_log_rows_that_overlap_an_earlier_import_are_logged_once(load):
    load({"log": history()[:5]})
    imported = load({"log": history()[2:]})
    assert (len(imported.entries), imported.repeats) == (2, 2)


def test_an_object_older_than_the_log_is_created_first(load):
    imported = load({"log": history()[4:5]})
    assert imported.events == [
        f"resource.created {PAPER} collection user:{BEN} Paper",
        f"resource.renamed {PAPER} Final",
    ]


def test_the_lists_mend_what_the_log_missed(ledger, load):
    load(dump := sample() | {"log": history()})
    assert rows(ledger, PAPER) == {f"user:{CY}": "can_manage"}
    assert load(dump).events == []


@pytest.mark.parametrize("sort_keys", [False, True], ids=["arv", "arvados-client"])
def test_yaml_gives_what_json_gives(ledger, load, tmp_path, sort_keys):
    dump = sample()
    dump["group"][0]["name"] = "no"
    pages = [page(name, items) for name, items in dump.items()]
    import_into(ledger, write(tmp_path / "all.yml", yaml.safe_dump_all(pages, sort_keys=sort_keys)))
    assert ledger.state.node(f"group:{RAW}").name == "no"
    assert load(dump).events == []


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("kind: arvados#linkList", "has the key 'kind' twice"),
        ("a: &a [1]\nb: *a", "line 4: holds an alias"),
        ("a: " + "[" * 201, "nested too deeply"),
        ("a: b: c", "line 3: is not valid YAML"),
    ],
    ids=["repeated", "alias", "deep", "malformed"],
)
def test_yaml_that_would_be_misread_is_refused(ledger, tmp_path, more, message):
    with pytest.raises(Invalid, match=message):
        import_into(ledger, write(tmp_path / "a.yml", f"kind: arvados#userList\nitems: []\n{more}\n"))


NEW_LINK = link(9, DEE, "can_read", ATLAS)
PARTS = {
    "one record": NEW_LINK,
    "an array of records": [NEW_LINK],
    "a last page with no total": {"items": [NEW_LINK], "offset": 100, "limit": 100},
    "the links of one head": page("link", [NEW_LINK]),
    "YAML that is cut short": yaml.safe_dump(
        {"kind": "arvados#linkList", "items": [NEW_LINK]}, sort_keys=False
    ),
}


@pytest.mark.parametrize("part", PARTS)
def test_a_part_is_never_taken_for_the_whole_list(ledger, load, tmp_path, part):
    load(dump := sample())
    write(tmp_path / "links", PARTS[part])
    write(tmp_path / "groups", page("group", dump["group"]))
    write(tmp_path / "collections", page("collection", dump["collection"]))
    imported = import_into(ledger, tmp_path)
    assert imported.events == [f"permission.granted group:{ATLAS} user:{DEE} can_read"]
    assert "so nothing is removed" in imported.warnings
    with pytest.raises(Invalid, match="--prune needs all"):
        import_into(ledger, tmp_path, prune=True)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"frozen_by_uuid": ANN}, "frozen project"),
        ({"trash_at": "2030-01-01T00:00:00Z"}, "due for the trash"),
        ({"group_class": "project."}, "unknown group_class"),
        ({"is_trashed": True}, "in the trash"),
        ({"is_active": False}, "inactive user"),
        ({"redirect_to_user_uuid": ANN}, "merged into another"),
        ({"published_ports": {"80": {"access": "public"}}}, "public port"),
    ],
)
def test_a_field_that_changes_access_is_warned_of_in_lists_and_in_the_log(load, fields, warning):
    atlas = sample()["group"][1]
    assert warning in load({"log": [log_row(1, ANN, "update", atlas, atlas | fields)]}).warnings
    assert warning in load({"group": [atlas | fields]}).warnings


def test_can_login_on_a_project_lets_its_tail_read(ledger, load):
    load(sample() | {"link": [link(1, CY, "can_login", ATLAS)]})
    assert ledger.check(f"user:{CY}", "read", SCANS)


def test_a_websocket_message_does_not_stand_in_for_its_row(load):
    row = history()[0]
    assert load({"log": [row | {"msgID": 1, "owner_uuid": None}]}).events == []
    assert load({"log": [row]}).entries[0].event.actor == f"user:{BEN}"
