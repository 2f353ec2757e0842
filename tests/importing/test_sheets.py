"""Tables with headings of their own, workbooks, and files that are neither."""

import io
import re
import shlex
import zipfile
from datetime import UTC, datetime

import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

from ledger.importing.input import workbooks
from ledger.importing.input.files import File
from ledger.importing.input.mapping import parse_mapping, split_pairs
from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger
from tests.support.processes import run_command

SHEET = """\
Date,Who,User,Folder,Permission,Action
2023-03-01,ann,ben,Plans,read,grant
2023-03-02,ann,Zoë,Plans,Edit,Grant
2023-03-09,ann,ben,Plans,read,revoke
"""
CHANGES = [
    "resource.created Plans resource",
    "permission.granted Plans user:ben read",
    "permission.granted Plans user:Zoë write",
    "permission.revoked Plans user:ben read",
]
RIGHTS = [["resource", "principal", "rights"], ["plan", "ben", "read"], ["plan", "cy", "write"]]


@pytest.fixture
def ledger():
    return MemoryLedger(mode="record")


@pytest.fixture
def load(ledger, tmp_path):
    def load(content, *flags, **options):
        mapping = parse_mapping(split_pairs(flag for flag in flags if not flag.startswith("--")))
        path = write(tmp_path / "input", content)
        return import_into(
            ledger, path, mapping=mapping, create_missing="--create-missing" in flags, **options
        )

    return load


def proposed(load, content):
    with pytest.raises(Invalid, match="If this guess is right") as error:
        load(content)
    return shlex.split(str(error.value).splitlines()[-1])


def workbook(table, change=lambda sheet: None):
    book = Workbook()
    for row in table:
        book.active.append(row)
    change(book.active)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def zipped(parts):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def with_xml(data, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    assert old in sheet
    return zipped(parts | {"xl/worksheets/sheet1.xml": sheet.replace(old, new)})


@pytest.mark.parametrize(
    "header",
    [
        "Date,Who,User,Folder,Permission,Action",
        "occurred_at,actor,principal,resource,allow,type",
        "When,Changed by,Who,Document name,Access level,What's done",
    ],
)
def test_the_first_error_proposes_the_flags_that_import_a_sheet(load, header):
    sheet = header + SHEET[SHEET.index("\n") :]
    flags = proposed(load, sheet)
    imported = load(sheet, *flags)
    assert imported.events == CHANGES
    assert imported.entries[-1].event.actor == "user:ann"
    assert imported.entries[-1].effective_at == datetime(2023, 3, 9, tzinfo=UTC)
    assert load(sheet, *flags).events == []


@pytest.mark.parametrize(
    ("table", "last"),
    [
        (
            "Folder,User,Permission,Date\nPlans,ben,Viewer,2023-01-01\n",
            "permission.granted Plans user:ben read",
        ),
        ("object_id,group_name,codename\n7,staff,read\n", "permission.granted 7 group:staff read"),
        ("resource,principal,action\nplan,ben,read\n", "permission.granted plan user:ben read"),
        ("Team,Email\nstaff,ben@x.example\n", "member.added group:staff user:ben@x.example"),
        ("Team,User,Change\nstaff,ben,added\n", "member.added group:staff user:ben"),
    ],
)
def test_other_tables_get_a_proposal_too(load, table, last):
    assert load(table, *proposed(load, table)).events[-1] == last


def test_a_sheet_of_changes_is_never_taken_for_a_snapshot(load):
    table = "resource,principal,rights,what\nplan,ben,read,grant\nplan,ben,read,revoke\n"
    assert load(table, *proposed(load, table)).events[-1] == "permission.revoked plan user:ben read"


def test_a_bare_name_is_a_groups_if_the_ledger_has_that_group(load):
    load("group,member\nben,dee\n")
    assert load(SHEET, *proposed(load, SHEET)).events[1] == "permission.granted Plans group:ben read"


def test_a_name_typed_in_two_ways_is_warned_of_and_can_be_mapped(ledger, load):
    sheet = SHEET.replace("09,ann,ben", "09,ann,Ben")
    flags = proposed(load, sheet)
    assert "line 4: two ids look alike, and are kept apart: 'user:Ben' and" in load(sheet, *flags).warnings
    load(sheet, *flags, "principal:ben=ben")
    assert not ledger.check("user:ben", "read", "Plans")


def test_a_column_that_bears_on_access_is_skipped_only_on_purpose(load):
    table = "resource,principal,rights,status\nplan,ben,read,ok\n"
    with pytest.raises(Invalid, match="--map status="):
        load(table)
    assert len(load(table, "status=").events) == 2


@pytest.mark.parametrize("flags", [["Date"], ["Date=when"], ["Date=note", "Date=name"]])
def test_a_bad_mapping_is_named(load, flags):
    with pytest.raises(Invalid, match=r"^--map: "):
        load(SHEET, *flags)


@pytest.mark.parametrize(
    "table",
    [
        " resource | principal | rights\n----------+-----------+-------\n plan | ben | read\n(1 row)\n",
        "| resource | principal | rights |\n|:---|---|---|\n| plan | ben | read |\n",
    ],
)
def test_the_lines_of_a_drawn_table_become_no_resources(ledger, load, table):
    assert load(table).events == ["resource.created plan resource", "permission.granted plan user:ben read"]


def test_a_workbook_holds_the_same_events_as_its_csv(load):
    header, *lines = (line.split(",") for line in SHEET.splitlines())
    book = workbook(
        [["Access"], [], header, *([datetime.fromisoformat(date), *rest] for date, *rest in lines)]
    )
    assert load(book, *proposed(load, book)).events == CHANGES
    assert load(SHEET, *proposed(load, SHEET)).events == []


def test_every_visible_sheet_is_read_as_it_is_shown(ledger, load):
    def change(sheet):
        sheet["A2"] = 7.0
        sheet["A2"].number_format = "000"
        sheet.merge_cells("A2:A3")
        for title, table in {
            "Groups": [["group", "member"], ["staff", "dee"]],
            "Old": RIGHTS,
            "Notes": [["Hi"]],
        }.items():
            other = sheet.parent.create_sheet(title)
            for row in table:
                other.append(row)
        sheet.parent["Old"].sheet_state = "hidden"

    imported = load(with_xml(workbook(RIGHTS, change), b'ref="A1:C3"', b'ref="A1:A1"'))
    assert list(ledger.state.resources()) == ["007"]
    assert rows(ledger, "007") == {"user:ben": "read", "user:cy": "write"}
    assert list(ledger.state.members("group:staff")) == ["user:dee"]
    assert "sheet 'Old': skipped a hidden sheet" in imported.warnings
    assert "sheet 'Notes': skipped a file of no known format" in imported.warnings


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("value", "=C2", "C3 has a formula with no result"),
        ("value", "#N/A", "C3 holds the error '#N/A'"),
        ("value", 12345678901234567, "C3 has more digits"),
        ("font", Font(strike=True), "C3 is struck out"),
    ],
)
def test_a_cell_that_cannot_be_trusted_is_an_error(load, field, value, message):
    with pytest.raises(Invalid, match=re.escape(f"sheet 'Sheet', line 3: {message}")):
        load(workbook(RIGHTS, lambda sheet: setattr(sheet["C3"], field, value)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</sheetData>", b" " * 200_000 + b"</sheetData>", "a workbook's limit"),
        (b"</sheetData>", b'<row r="999999999"><c r="A999999999"/></row></sheetData>', "a workbook's limit"),
        (b"</sheetData>", b'<row r="4"><c r="XFD4"/></row></sheetData>', "a workbook's limit"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "cannot be read as a workbook"),
        (b"</sheetData>", b"", "cannot be read as a workbook"),
    ],
    ids=["bytes", "rows", "columns", "entities", "damage"],
)
def test_a_workbook_is_read_no_further_than_its_limits(load, monkeypatch, old, new, message):
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 100_000)
    monkeypatch.setattr(workbooks, "MAX_CELLS", 1000)
    with pytest.raises(Invalid, match=message):
        load(with_xml(workbook(RIGHTS), old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7\n", "is a PDF"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "is an old Office file"),
        (b"SQLite format 3\0" + bytes(600), "is an SQLite database; export"),
        (zipped({"word/document.xml": ""}), "is a Word document"),
        (zipped({"META-INF/manifest.xml": ""}), "is an OpenDocument file; save it as .xlsx"),
        ("<!DOCTYPE html>\n<title>Sign in</title>", "looks like a web page"),
        ("INSERT INTO acl (id, resource, principal, rights, x) VALUES (1);", "looks like SQL"),
        ("dn: cn=staff,dc=example\nmember: uid=ben\n", "looks like LDIF"),
        ({"grants": [], "page": 1}, "it is JSON with the keys grants, page"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(load, content, message):
    with pytest.raises(Invalid, match=re.escape(message)):
        load(content)


async def test_the_command_takes_its_own_proposal_in_an_ascii_locale(api):
    ledger = await api.new_ledger(mode="record")
    env = {"ACL_LEDGER_URL": ledger.url, "ACL_LEDGER_TOKEN": ledger.token}
    env |= {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    first = await run_command("import", ledger.name, "-", env=env, given=SHEET)
    flags = shlex.split(first.err.splitlines()[-1])
    second = await run_command("import", ledger.name, "-", "--dry-run", *flags, env=env, given=SHEET)
    assert (first.status, second.status, '"user:Zoë"' in second.out) == (2, 0, True)


def test_a_table_whose_first_heading_begins_like_an_archive_is_no_workbook():
    data = b"PK,resource,principal,rights\n1,plans,ben,read\n"
    assert not workbooks.is_workbook(File("rows.csv", "", len(data), lambda: data), data)
