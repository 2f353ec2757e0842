import csv
import gzip
import io
import json
import re
from datetime import UTC, datetime

import pytest

from ledger.importing.input import files
from ledger.model.errors import Invalid
from ledger.model.zones import parse_zone
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

TABLE = """\
type,actor,resource,kind,principal,allow,deny,recursive,occurred_at,note
resource.created,user:ann,résumé,folder,,,,,2023-03-01T09:30:00Z,
permission.granted,user:ann,résumé,,user:josé,read write,manage,,2023-03-02T09:30:00Z,"asked, twice"
permission.revoked,user:ann,résumé,,user:josé,,,false,2023-03-14T21:30:00Z,
"""
CREATE = {"type": "resource.created", "actor": "user:ann", "resource": "doc", "kind": "file"}
GRANT = {"type": "permission.granted", "actor": "user:ann", "resource": "doc", "principal": "user:ben"}
GRANT, REVOKE = GRANT | {"allow": ["read"]}, GRANT | {"type": "permission.revoked"}


@pytest.fixture
def ledger():
    return MemoryLedger()


@pytest.fixture
def load(ledger, tmp_path):
    return lambda content, **options: import_into(ledger, write(tmp_path / "events", content), **options)


def lines(*events):
    return "".join(json.dumps(event) + "\n" for event in events)


def separated_by(separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(csv.reader(TABLE.splitlines()))
    return text.getvalue()


def dated(spelling):
    return re.sub(r"2023\S{15}Z", lambda match: f'"{datetime.fromisoformat(match[0]):{spelling}}"', TABLE)


def as_objects():
    records = [
        {key: value for key, value in row.items() if value} for row in csv.DictReader(TABLE.splitlines())
    ]
    records[1] |= {"allow": ["read", "write"], "deny": ["manage"]}
    return records


SAVED = {
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16 and tabs": separated_by("\t").encode("utf-16"),
    "utf-16 with no mark": TABLE.encode("utf-16-be"),
    "windows code page": TABLE.encode("cp1252"),
    "gzip": gzip.compress(TABLE.encode()),
    "semicolons": "sep=;\n" + separated_by(";"),
    "old mac": TABLE.replace("\n", "\r"),
    "title": "Access changes, March\n,,,\n" + TABLE,
    "empty rows": TABLE.replace("\n", "\n,,,,\n\n"),
    "spaces": re.sub(r",(?! )", " , ", TABLE),
    "capitals": re.sub(r"resource\.|read|user:|^.*|false", lambda match: match[0].upper(), TABLE),
    "headings as words": TABLE.replace("occurred_at", "Occurred At"),
    "another column": TABLE.replace("\n", ",x\n"),
    "rights with commas": TABLE.replace("read write", '"Read, Write"'),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month names": dated("%a, %d %b %Y %H:%M:%S GMT"),
    "json": as_objects(),
    "json lines": lines(*as_objects()),
    "a page of the api": {"events": as_objects(), "next": None},
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_saved_another_way_holds_the_same_events(load, how):
    assert load(TABLE).events == [
        "resource.created résumé folder",
        "permission.granted résumé user:josé read write -manage",
        "permission.revoked résumé user:josé",
    ]
    again = load(SAVED[how])
    assert (again.events, again.repeats) == ([], 3)


def test_derived_ids_never_change(load):
    assert [entry.event.id for entry in load(lines(CREATE, as_objects()[0])).entries] == [
        "import:17b0d978697798f3e66b92fc31877c03",
        "import:49cb5b0055a63edd35925f597260cdda",
    ]


def test_identical_rows_are_all_logged_and_added_rows_alone_are_new(ledger, load):
    assert len(load(lines(CREATE, GRANT, REVOKE, GRANT)).entries) == 4
    assert load(lines(CREATE, GRANT, REVOKE, GRANT, REVOKE)).events == ["permission.revoked doc user:ben"]
    assert not ledger.check("user:ben", "read", "doc")


def test_a_row_with_no_time_may_come_again_in_another_file(ledger, load):
    load(lines(CREATE, GRANT, REVOKE))
    assert len(load(lines(GRANT, REVOKE, GRANT)).entries) == 3


def test_files_that_overlap_in_time_log_each_event_once(load):
    load(as_objects()[:2])
    assert load(as_objects()[1:]).events == ["permission.revoked résumé user:josé"]


def test_an_id_that_was_used_for_other_content_is_an_error(ledger, load):
    load(lines(CREATE | {"id": "a"}))
    with pytest.raises(Invalid, match="events, line 2: id: 'a' was used before"):
        load(lines(GRANT, REVOKE | {"id": "a"}))
    assert ledger.position == 1


def test_custom_rights_keep_their_own_letter_case(tmp_path):
    ledger = MemoryLedger(rights={"read": [], "write": [], "manage": [], "Sign Off": []})
    import_into(ledger, write(tmp_path / "events", lines(CREATE, GRANT | {"allow": "sign off; READ"})))
    assert rows(ledger, "doc") == {"user:ben": "Sign Off read"}


def test_an_acl_too_long_for_one_entry_is_split_and_logged_once(ledger, load):
    acl = [{"principal": f"user:someone-{number}@uni.example", "allow": ["read"]} for number in range(1200)]
    text = lines(CREATE, {"type": "acl.replaced", "actor": "user:ann", "resource": "doc", "acl": acl})
    assert "split an ACL" in load(text).warnings
    assert len(rows(ledger, "doc")) == 1200
    assert load(text).events == []


def test_a_time_with_no_offset_is_in_the_zone_given(load):
    entry = load(dated("%Y-%m-%d %H:%M"), zone=parse_zone("Europe/Oslo")).entries[0]
    assert entry.effective_at == datetime(2023, 3, 1, 8, 30, tzinfo=UTC)


def test_doubtful_dates_name_the_flag_that_settles_them(load):
    text = dated("%d/%m/%Y").replace("14/", "04/")
    with pytest.raises(Invalid, match=r"line 2: occurred_at: '01/03/2023' may have .* --date-order"):
        load(text)
    assert load(text, date_order="mdy").entries[0].effective_at == datetime(2023, 1, 3, tzinfo=UTC)


def test_a_doubtful_code_page_names_the_flag_that_settles_it(ledger, load):
    data = TABLE.replace("résumé", "Отчёт").replace("josé", "jo").encode("cp1251")
    with pytest.raises(
        Invalid, match=r"line 2: is not UTF-8; .*'Отчёт' in cp1251.*say which with --encoding"
    ):
        load(data)
    assert load(data, encoding="cp1251").events[0] == "resource.created Отчёт folder"


def test_what_is_skipped_is_said(load):
    warnings = load("Changes\n" + SAVED["another column"]).warnings
    assert "line 1: skipped a line above the header" in warnings
    assert "line 2: skipped the column 'x'" in warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("read write", "fly"), ", line 3: allow: 'fly' is not one of read"),
        (TABLE.replace("deny", "denny"), ", line 1: 'denny' is not a known field; did you mean deny?"),
        (TABLE.replace("kind", "actor"), ", line 1: two columns are named 'actor'"),
        (TABLE.replace('"asked, twice"', "asked, twice"), ", line 3: 'twice' is under no heading"),
        (TABLE.replace('twice"', "twice"), ", line 3: has a quote that is never closed"),
        (
            TABLE.replace(",,user:josé,,", ",file,user:josé,,"),
            ", line 4: kind: is not a field of permission.revoked",
        ),
        (TABLE.replace("03-14", "02-30"), ", line 4: occurred_at: '2023-02-30T21:30:00Z' is not a date"),
        (TABLE.encode().replace(b"asked", b"ask\xe9d"), ", line 3: is not valid utf-8"),
        (lines(CREATE, GRANT | {"colour": "red"}), ", line 2: colour: is not a known field"),
        (lines(CREATE, GRANT | {"note": "\ud800"}), ", line 2: note: holds a lone surrogate"),
        (lines(CREATE, GRANT | {"note": "x" * 70_000}), ", line 2: note: makes the entry"),
        (lines(CREATE, GRANT)[:-9], ", line 2: is not valid JSON"),
        (lines(CREATE, [[GRANT]]), ", line 2: expected an event as an object"),
        (json.dumps([CREATE, GRANT | {"actor": "ann"}], indent=1), ", line 8: actor: expected user:NAME"),
        (json.dumps([CREATE])[:-1], ", line 1: is not valid JSON"),
        ('{"a":' * 100_000, ", line 1: is nested too deeply"),
        (gzip.compress(TABLE.encode())[:-9], ": cannot be read"),
        ("Dear reader", ": has no known format"),
        (" \n", ": is empty"),
    ],
    ids=lambda value: value[-30:] if value[0] in (",", ":") else "",
)
def test_a_bad_file_logs_nothing_and_names_the_line(ledger, load, content, message):
    with pytest.raises(Invalid, match=re.escape(f"events{message}")):
        load(content)
    assert ledger.position == 0


def test_one_run_reports_several_errors(load):
    with pytest.raises(Invalid, match=r"line 1: type: is missing\n.*line 3: allow"):
        load(lines({"actor": "system"}, CREATE, GRANT | {"allow": ["fly"]}))


def test_a_gzip_is_unpacked_no_further_than_the_limit(tmp_path):
    write(tmp_path / "a.gz", gzip.compress(bytes(3 * files.MIB)))
    with pytest.raises(Invalid, match=r"a\.gz: holds more than the limit of 2 MiB"):
        files.files_at(str(tmp_path))[0].read(2 * files.MIB)


def test_the_files_of_a_folder_are_read_in_natural_order(ledger, tmp_path):
    write(tmp_path / "day2.jsonl", lines(CREATE, GRANT))
    write(tmp_path / "day10.json", REVOKE)
    write(tmp_path / "README", "About these files")
    write(tmp_path / "logo.png", b"\x89PNG\r\n\x1a\n\0 and more")
    imported = import_into(ledger, tmp_path)
    assert imported.events[-1] == "permission.revoked doc user:ben"
    assert "README: skipped a file of no known format (2 in all)" in imported.warnings
