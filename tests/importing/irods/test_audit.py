"""The audit plugin's messages, alone and with dumps."""

import base64
import json
from datetime import UTC, datetime

import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger
from tests.support.service_imports import import_to_service

TEAM = "/lab/team"
PLAN = "/lab/team/plan.txt"
BEFORE = f"""\
{TEAM}:
        ACL - ann#lab:own   cy#lab:read_object
        Inheritance - Enabled
  old.txt
        ACL - ann#lab:own   cy#lab:read_object
"""
AFTER = f"""\
{TEAM}:
        ACL - ann#lab:own   cy#lab:read_object
        Inheritance - Enabled
  old.txt
        ACL - ann#lab:own
  plan.txt
        ACL - ann#lab:own   cy#lab:read_object   ben#lab:modify_object
"""


def on(day):
    return datetime(2023, 3, day, tzinfo=UTC)


def message(day, operation, user="ann", flag=3, **fields):
    return {
        "@timestamp": int(on(day).timestamp() * 1000),
        "hostname": "icat",
        "pid": 7,
        "rule_name": f"pep_{operation}_post",
        "std_string": "api_instance",
        "client_addr": "192.0.2.7",
        "proxy_user_name": user,
        "user_user_name": user,
        "user_rods_zone": "lab",
        "user_auth_info_auth_flag": str(flag),
        "user_auth_info_auth_str": "SECRET",
        **fields,
    }


def chmod(day, level, name, path, user="ann", recursive="0", **more):
    fields = {"access_level": level, "user_name": name, "zone": "", "path": path, "recursive_flag": recursive}
    return message(day, "api_mod_access_control", user, **fields, **more)


def database(day, operation, *strings, **more):
    keys = ["const_char_ptr", *(f"const_char_ptr__{number}" for number in (2, 3, 4))]
    return message(day, f"database_{operation}", **dict(zip(keys, strings, strict=False)), **more)


def lines(*messages):
    return "".join(json.dumps(each) + "\n" for each in messages)


FEED = lines(
    message(2, "api_data_obj_put", obj_path=PLAN),
    chmod(3, "write", "ben", PLAN),
    chmod(4, "null", "cy", f"{TEAM}/old.txt"),
    message(5, "api_data_obj_put", obj_path=f"{TEAM}/gone.txt"),
    message(6, "api_data_obj_unlink", obj_path=f"{TEAM}/gone.txt", forceFlag=""),
)


@pytest.fixture
def ledger():
    return MemoryLedger("irods", "record")


@pytest.fixture
def load(ledger, tmp_path):
    return lambda text, **options: import_into(ledger, write(tmp_path / "input", text), **options)


@pytest.fixture
def feed(load):
    load(BEFORE, taken_at=on(1))
    return lambda *messages: load(lines(*messages))


def test_messages_become_events_with_their_actors_and_times(ledger, load, feed):
    imported = load(FEED)
    assert imported.events == [
        f"resource.created {PLAN} file {TEAM}",
        f"permission.granted {PLAN} user:ben#lab write",
        f"permission.revoked {TEAM}/old.txt user:cy#lab",
        f"resource.created {TEAM}/gone.txt file {TEAM}",
        f"resource.deleted {TEAM}/gone.txt",
    ]
    assert [entry.effective_at.day for entry in imported.entries] == [2, 3, 4, 5, 6]
    assert {(entry.event.actor, entry.outcome) for entry in imported.entries} == {("user:ann#lab", "applied")}
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert (load(FEED).repeats, load(AFTER).events) == (5, [])


def test_only_an_operation_that_succeeded_counts(feed):
    tried = chmod(2, "own", "eve", TEAM)
    others = (
        tried | {"rule_name": f"pep_api_mod_access_control_{end}"} for end in ("pre", "except", "finally")
    )
    imported = feed({"@timestamp": 1, "action": "START"}, *others, message(2, "api_gen_query"))
    assert imported.events == []
    assert "reports no change of access (5 in all)" in imported.warnings


def test_the_form_of_early_releases_is_read_alike(load, feed):
    new = chmod(2, "read", "ben", TEAM)
    old = new | {"rule_name": f"audit_{new['rule_name']}", "time_stamp": str(new["@timestamp"])}
    del old["@timestamp"]
    assert load(f"__BEGIN_JSON__{json.dumps(old)}__END_JSON__\n").events == [
        f"permission.granted {TEAM} user:ben#lab read"
    ]
    assert feed(new).repeats == 1


def test_a_path_with_a_quote_comes_in_base64(ledger, feed):
    feed(message(2, "api_coll_create", coll_name_b64=base64.b64encode(b'/lab/team/"x"').decode()))
    assert ledger.state.node('/lab/team/"x"').kind == "folder"


def test_recursion_inheritance_anonymous_and_admin_mode(ledger, feed):
    imported = feed(
        chmod(2, "noinherit", "", TEAM),
        chmod(3, "admin:read", "anonymous", TEAM, "rods", recursive="1", flag=5),
    )
    assert not ledger.state.node(TEAM).inherit
    assert ledger.check("anonymous", "read", f"{TEAM}/old.txt")
    assert {entry.outcome for entry in imported.entries} == {"applied"}


def test_a_change_without_the_right_is_flagged_where_the_acl_is_known(feed):
    assert [entry.outcome for entry in feed(chmod(2, "own", "cy", TEAM, "cy")).entries] == ["flagged"]


def test_a_moved_folder_keeps_its_rows_at_its_new_paths(ledger, feed):
    imported = feed(
        message(2, "api_data_obj_rename", src_obj_path=TEAM, dst_obj_path="/lab/new", src_opr_type="12")
    )
    assert set(ledger.state.resources()) == {"/lab", "/lab/new", "/lab/new/old.txt"}
    assert rows(ledger, "/lab/new/old.txt") == {"user:ann#lab": "own", "user:cy#lab": "read"}
    assert ledger.state.node("/lab/new").inherit
    assert (imported.entries[-1].event.actor, imported.entries[-1].outcome) == ("user:ann#lab", "applied")


def test_groups_members_and_admins_follow_the_catalogues_messages(ledger, feed):
    rods = {"user": "rods", "flag": 5}
    imported = feed(
        message(2, "database_reg_user_re", user_name="imaging", rods_zone="", user_type="rodsgroup", **rods),
        database(3, "mod_group", "imaging", "add", "dee", "far", **rods),
        database(4, "mod_group", "imaging", "add", "eve", "", user="gus"),
        chmod(5, "read", "imaging", TEAM),
        database(6, "mod_user", "ben", "type", "rodsadmin", **rods),
        database(7, "mod_user", "ben", "password", "SECRET", **rods),
        message(8, "database_del_user_re", user_name="cy", rods_zone="lab", **rods),
    )
    assert ledger.rules.who(ledger.state, TEAM, "read") == ["user:ann#lab", "user:dee#far", "user:eve#lab"]
    assert set(ledger.state.members("role:admin")) == {"user:rods#lab", "user:ben#lab"}
    assert {entry.outcome for entry in imported.entries} == {"applied"}
    assert not any(b"SECRET" in entry for entry in ledger.encoded)


@pytest.mark.parametrize(
    ("operation", "warning"),
    [("api_ticket_admin", "a ticket"), ("api_atomic_apply_acl_operations", "not say how")],
)
def test_a_change_that_no_event_can_show_is_warned_of(feed, operation, warning):
    assert warning in feed(message(2, operation)).warnings


def test_a_path_that_was_taken_for_a_file_becomes_a_folder_and_keeps_its_rows(ledger, load):
    load(lines(chmod(2, "read", "ben", "/lab/v1.0"), message(3, "api_data_obj_put", obj_path="/lab/v1.0/a")))
    assert ledger.state.node("/lab/v1.0/a").parent == "/lab/v1.0"
    assert rows(ledger, "/lab/v1.0") == {"user:ann#lab": "own", "user:ben#lab": "read"}


def test_a_bad_message_is_named(feed):
    with pytest.raises(Invalid, match="line 2: path: expected a path that starts with /"):
        feed(chmod(2, "read", "ben", TEAM), chmod(3, "read", "ben", "team"))


ORDERS = {
    "the feed, then a later dump": [[FEED], [AFTER]],
    "a dump, then an older feed": [[AFTER], [FEED]],
    "both at once": [[AFTER, FEED]],
    "the feed, then an older dump": [[FEED], [BEFORE]],
    "the feed backwards": [[AFTER], *([line] for line in FEED.splitlines()[::-1])],
    "the feed between two dumps": [[BEFORE], [AFTER], [FEED]],
}


@pytest.mark.parametrize("order", ORDERS)
async def test_the_feed_and_dumps_agree_in_any_order(api, tmp_path, order):
    ledger = await api.new_ledger(rules="irods", mode="record")
    for step, texts in enumerate(ORDERS[order]):
        paths = [write(tmp_path / f"{step}-{number}", text) for number, text in enumerate(texts)]
        await import_to_service(ledger, *paths, taken_at=on(1) if BEFORE in texts else None)

    assert (await ledger.get("report/violations"))["events"] == []
    assert (await import_to_service(ledger, write(tmp_path / "now", AFTER), prune=True)).events == []
    assert not await ledger.allows("ben#lab", "write", PLAN, at="2023-03-02T12:00:00Z")
    assert await ledger.allows("ben#lab", "write", PLAN, at="2023-03-03T12:00:00Z")
