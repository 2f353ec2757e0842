"""iquest, SQL on the catalogue and baton: every form of one zone gives the same ledger."""

import json

import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

TEAM = "/lab/team"
NOTES = "/lab/team/notes, é.txt"
USERS = [(1, "ann", "lab", "rodsadmin"), (2, "imaging", "lab", "rodsgroup"), (3, "cy", "far", "rodsuser")]
SQL_COLUMNS = "coll_name data_name user_name zone_name user_type_name token_name"
SQL_ROWS = [
    (TEAM, "", "ann", "lab", "rodsadmin", "own"),
    (TEAM, "", "imaging", "lab", "rodsgroup", "modify object"),
    (TEAM, "notes, é.txt", "ann", "lab", "rodsadmin", "own"),
    (TEAM, "notes, é.txt", "cy", "far", "rodsuser", "read object"),
]
FILE_COLUMNS = "COLL_NAME DATA_NAME USER_NAME USER_ZONE DATA_ACCESS_NAME"


def iquest(columns, *found):
    pairs = (zip(columns.split(), row, strict=True) for row in found)
    return "".join("".join(f"{name} = {value}\n" for name, value in row) + "-" * 60 + "\n" for row in pairs)


def drawn(line, ruler, footer, null=""):
    header, *body = (
        line % " | ".join(f"{cell or null:14}" for cell in row) for row in [SQL_COLUMNS.split(), *SQL_ROWS]
    )
    return "\n".join([header, ruler, *body, footer, ""])


def access(*entries):
    return [dict(zip(("owner", "zone", "level"), entry.split(), strict=True)) for entry in entries]


FILES = iquest(FILE_COLUMNS, *((*row[:4], row[5]) for row in SQL_ROWS[2:]))
WHO = iquest("USER_ID USER_NAME USER_ZONE USER_TYPE", *USERS)
FOLDERS = iquest("COLL_NAME COLL_ACCESS_USER_ID COLL_ACCESS_TYPE", (TEAM, 1, 1200), (TEAM, 2, 1120))
PSQL = drawn(" %s", "+".join(["-" * 16] * 6), "(4 rows)")
BATON = {
    "collection": TEAM,
    "access": access("ann lab own", "imaging lab write"),
    "contents": [
        {"collection": TEAM, "data_object": "notes, é.txt", "access": access("ann lab own", "cy far read")}
    ],
}
NO_DATA_NAME = "coll_name,user_name,token_name\n/lab/team,ann,own\n"
FORMS = {
    "iquest": [FILES + "Continue? [Y/n]" + FOLDERS, "Zone is lab\n" + WHO],
    "psql": [PSQL],
    "mysql": [drawn("| %s |", "+" + "-" * 16 + "+", "4 rows in set (0.00 sec)", "NULL")],
    "csv": [
        "\n".join(",".join(f'"{cell}"' for cell in row) for row in [SQL_COLUMNS.split(), *SQL_ROWS])
        + '\n"","",""\n'
    ],
    "baton-list": [json.dumps(BATON), WHO],
    "baton-do": [
        json.dumps({"operation": "list", "target": {"collection": TEAM}, "result": {"single": BATON}}),
        WHO,
    ],
}


@pytest.fixture
def ledger():
    return MemoryLedger("irods", "record")


@pytest.fixture
def load(ledger, tmp_path_factory):
    def load(*texts, **options):
        folder = tmp_path_factory.mktemp("dump")
        for number, text in enumerate(texts):
            write(folder / f"{number}.txt", text)
        return import_into(ledger, folder, **options)

    return load


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_rows_the_groups_and_the_admins(ledger, load, form):
    load(*FORMS[form])
    assert set(ledger.state.resources()) == {"/lab", TEAM, NOTES}
    assert rows(ledger, TEAM) == {"user:ann#lab": "own", "group:imaging#lab": "write"}
    assert rows(ledger, NOTES) == {"user:ann#lab": "own", "user:cy#far": "read"}
    assert set(ledger.state.members("role:admin")) == {"user:ann#lab"}
    assert load(*FORMS[form]).events == []


def test_members_and_inheritance_are_read(ledger, load):
    members = iquest(
        "USER_GROUP_NAME USER_NAME USER_ZONE", ("imaging", "imaging", "lab"), ("imaging", "cy", "far")
    )
    load(PSQL, members, iquest("COLL_NAME COLL_INHERITANCE", (TEAM, 1)))
    assert set(ledger.state.members("group:imaging#lab")) == {"user:cy#far"}
    assert ledger.state.node(TEAM).inherit
    assert ledger.check("user:cy#far", "write", TEAM)


def test_a_whole_acl_revokes_what_it_lacks(load):
    load(PSQL)
    only_ann = iquest(FILE_COLUMNS, (TEAM, "notes, é.txt", "ann", "lab", "own"))
    assert load(only_ann).events == [f"permission.revoked {NOTES} user:cy#far"]


@pytest.mark.parametrize(
    "part",
    [
        iquest(FILE_COLUMNS, (TEAM, "notes, é.txt", "cy", "far", "read_object")),
        iquest(FILE_COLUMNS, (TEAM, "notes, é.txt", "ann", "lab", "own")) + "Continue? [Y/n]",
        "\n".join(line for line in PSQL.splitlines() if "ann" in line or "coll_name" in line),
        iquest("USER_GROUP_NAME USER_NAME", ("imaging", "ann"), ("public", "ann")),
        json.dumps({"collection": TEAM, "access": [], "error": {"code": -310000}}),
    ],
)
def test_a_part_removes_nothing_and_says_so(load, part):
    load(PSQL, "Members of group imaging:\ncy#far\n")
    imported = load(part)
    assert [event for event in imported.events if "member.added" not in event] == []
    assert imported.warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (iquest("TICKET_STRING TICKET_COLL_NAME", ("SECRET", TEAM), ("SECRET", TEAM)), "not show (2 in all)"),
        (iquest("USER_NAME USER_TYPE", ("dee", "groupadmin")), "a groupadmin can change members"),
        (iquest("COLL_NAME COLL_TYPE", (TEAM, "linkPoint")), "linked or mounted"),
        (PSQL.replace("| lab ", "| LAB ", 1), "two ids look alike"),
        (NO_DATA_NAME, "took a row with no data_name column as the folder's"),
        (iquest("COLL_NAME COLL_USER_NAME COLL_ACCESS_NAME", (TEAM, "ann", "own")), "to each of its members"),
    ],
)
def test_what_the_ledger_cannot_show_is_warned_of(ledger, load, text, warning):
    assert warning in load(text).warnings
    assert not any(b"SECRET" in entry for entry in ledger.encoded)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILES[:-70], "line 7: this row has no line of dashes"),
        (FILES.replace("notes, ", "notes,\n"), "line 3: expected COLUMN = VALUE"),
        (FOLDERS, "no row names the user '1'"),
        (iquest("COLL_NAME USER_NAME COLL_ACCESS_NAME", (TEAM, "ann", "own")), "not USER_NAME"),
        (iquest("DATA_NAME USER_NAME DATA_ACCESS_NAME", ("a", "ann", "own")), "names no path"),
        (iquest("COLL_NAME USER_NAME DATA_ACCESS_NAME", (TEAM, "ann", "own")), "select it with DATA_NAME"),
        (json.dumps(BATON | {"contents": [{"collection": TEAM, "access": []}]}), "does not lie in"),
        (PSQL.replace("notes,", "notes|"), "line 5: expected 6 cells, got 7"),
        (PSQL.replace("(4 rows)", "(5 rows)"), "the table has 4 rows"),
        (NO_DATA_NAME + "/lab/team,ann,own\n", "line 3: data_name: is missing"),
        (PSQL.replace("data_name", "data_id  "), "line 3: data_name: is missing"),
        (PSQL.replace("read object", "peek"), "line 6: the access type: 'peek' is not one of"),
    ],
)
def test_rows_that_would_be_misread_are_refused(ledger, load, text, message):
    with pytest.raises(Invalid, match=message):
        load(text)
    assert ledger.position == 0
