"""An application's present permissions, as tables."""

import re

import pytest

from ledger.exporting.spreadsheet import csv_lines
from ledger.importing.dump import rows_in
from ledger.model.errors import Invalid
from tests.support.histories import generate
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger
from tests.support.processes import run_command

RIGHTS = """\
resource,principal,rights,parent,kind,owner
plan,ben,read,docs,file,ann
plan,staff,write,docs,file,ann
docs,user:cy,read,,folder,ann
memo,cy,"read, write",docs,file,
"""
MEMBERS = "group,member\nstaff,dee\nstaff,eve\nboard,ann\n"


@pytest.fixture
def ledger():
    return MemoryLedger(mode="record")


@pytest.fixture
def load(ledger, tmp_path):
    def load(*tables, **options):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        for number, table in enumerate(tables):
            write(folder / f"{number}.csv", table)
        return import_into(ledger, folder, **options)

    return load


@pytest.fixture
def filled(load):
    load(RIGHTS, MEMBERS)


def without(word, table):
    return "".join(line for line in table.splitlines(keepends=True) if word not in line)


def test_tables_create_what_is_missing_and_then_log_nothing(ledger, load, filled):
    assert rows(ledger, "plan") == {"user:ben": "read", "group:staff": "write"}
    assert ledger.check("user:dee", "write", "plan")
    assert ledger.check("user:cy", "read", "plan")
    assert ledger.state.node("plan").owner == "user:ann"
    assert load(RIGHTS, MEMBERS).events == []


def test_only_differences_are_logged(load, filled):
    assert load(RIGHTS.replace("ben,read", "ben,write"), without("eve", MEMBERS)).events == [
        "permission.granted plan user:ben write",
        "permission.revoked plan user:ben read",
        "member.removed group:staff user:eve",
    ]


def test_the_last_line_of_a_resource_or_a_group_is_missed_too(load, filled):
    tables = without("memo", RIGHTS), without("board", MEMBERS)
    assert load(*tables).events == ["permission.revoked memo user:cy", "member.removed group:board user:ann"]
    assert load(*tables, prune=True).events == ["resource.deleted memo"]


@pytest.mark.parametrize("table", [RIGHTS, MEMBERS, "resource,name\nplan,\n"])
def test_one_sort_of_table_leaves_the_others_facts_alone(load, filled, table):
    assert load(table).events == []


@pytest.mark.parametrize("table", ["resource,principal,rights\nwiki,ben,read\n", "group,member\n"])
def test_a_table_that_lacks_most_of_the_ledger_must_say_what_it_covers(ledger, load, filled, table):
    with pytest.raises(Invalid, match=r"lacks (3|2) of the ledger's \1 .* --covers all"):
        load(table)
    load(table, covers="listed")
    assert ledger.check("user:dee", "write", "plan")
    load(table, covers="all")
    assert not ledger.check("user:dee", "write", "plan")


def test_a_few_rows_remove_nothing(ledger, load, filled):
    tables = "resource,principal,rights\nplan,ben,write\n", "group,member\nstaff,ben\n"
    assert load(*tables, covers="rows").events == [
        "permission.granted plan user:ben write",
        "member.added group:staff user:ben",
    ]
    with pytest.raises(Invalid, match="--prune: needs a whole dump"):
        load(*tables, covers="rows", prune=True)


def test_another_sources_resources_prune_nothing(load, filled):
    with pytest.raises(Invalid, match="be another source's"):
        load("resource,kind\nwiki,file\n", prune=True)


def test_a_resource_of_another_kind_is_made_anew_with_all_that_it_had(ledger, load, filled):
    load(re.sub(r",[a-z]*\n", "\n", RIGHTS.replace("folder", "space")))
    assert (ledger.state.node("docs").kind, ledger.state.node("plan").owner) == ("space", "user:ann")
    assert ledger.check("user:dee", "write", "plan")


@pytest.mark.parametrize(
    ("table", "warning"),
    [("resource,kind\ndocs,space\n", "has another kind"), ("resource,owner\ndocs,\n", "has no owner here")],
)
def test_a_difference_that_cannot_be_mended_is_said(load, filled, table, warning):
    imported = load(table)
    assert (imported.events, warning in imported.warnings) == ([], True)


@pytest.mark.parametrize("cell", ['"{read,write}"', '"[""read"", ""write""]"', "Read; WRITE"])
def test_rights_are_read_as_a_database_prints_them(ledger, load, cell):
    load(f"resource,principal,rights\nplan,ben,{cell}\n")
    assert rows(ledger, "plan") == {"user:ben": "read write"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (RIGHTS.replace("ben,read", "ben,fly"), "line 2: rights: 'fly' is not one of"),
        (RIGHTS.replace("plan,ben", "plan,"), "line 2: principal: is empty"),
        (RIGHTS.replace("plan,staff", ",staff"), "line 3: resource: is empty"),
        (RIGHTS.replace("file,ann", "file,bo", 1), "line 3: owner: is 'user:ann', and an earlier line"),
        (RIGHTS.replace("owner", "expires_at"), "line 1: the column 'expires_at' may bear on who has access"),
        ("resource,principal\nplan,ben\n", "line 1: the header has no column rights"),
        ("group,member\nann,ann\n", "line 2: member: 'ann' is the group's own name"),
    ],
)
def test_a_bad_table_logs_nothing_and_names_the_line(ledger, load, table, message):
    with pytest.raises(Invalid, match=re.escape(message)):
        load(table)
    assert ledger.position == 0


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (MEMBERS + "STAFF,cy\n", "'group:STAFF' and 'group:staff'"),
        (RIGHTS + "Total\n", "one cell for a resource"),
    ],
)
def test_a_doubtful_line_is_warned_of(load, table, warning):
    assert warning in load(table).warnings


def test_a_name_that_a_user_and_a_group_share_needs_its_prefix(load, filled):
    with pytest.raises(Invalid, match="'ben' may be 'user:ben' or 'group:ben'"):
        load(RIGHTS, MEMBERS + "ben,cy\n")


@pytest.mark.parametrize("rules", ["standard", "irods", "cedar", "cloud-pipeline", "enonic", "arvados"])
def test_the_tables_of_any_ledger_give_its_rows_to_another(tmp_path, rules):
    copy = MemoryLedger(rules, "record")
    history = generate(rules, "record", 3, 200).ledger
    for source in (history.at(90), history.state):
        nodes = [node for node in source.nodes() if node.kind not in ("user", "role")]
        lines = [
            (node.id, node.kind, node.parent, node.owner, row.principal, row.allow, row.deny)
            for node in nodes
            for row in rows_in(source, node.id).values()
        ]
        lines += [(node.id, node.kind, node.parent, node.owner) for node in nodes]
        header = ["resource", "kind", "parent", "owner", "principal", "allow", "deny"]
        path = write(tmp_path / "rights.csv", "".join(csv_lines(header, lines)))
        import_into(copy, path, covers="all", prune=True)
        assert {id: rows_in(copy.state, id) for id in copy.state.resources()} == {
            id: rows_in(source, id) for id in source.resources()
        }
        assert import_into(copy, path).events == []


async def test_a_check_exits_with_1_on_drift_and_logs_nothing(api):
    ledger = await api.new_ledger(mode="record")

    async def status(table, *flags):
        service = {"ACL_LEDGER_URL": ledger.url, "ACL_LEDGER_TOKEN": ledger.token}
        return (await run_command("import", ledger.name, "-", *flags, env=service, given=table)).status

    assert await status(RIGHTS) == 0
    size = await ledger.size()
    assert await status(RIGHTS, "--check") == 0
    assert await status("resource,principal,rights\n", "--check") == 1
    assert await ledger.size() == size
