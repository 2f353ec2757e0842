"""A list as a personnel office saves it reads like a clean one, or is refused with the cause."""

import io
from datetime import datetime

import pytest
from openpyxl import Workbook

from ledger.importing.input.files import File
from ledger.importing.leaver_lists import ListOptions, read_leavers
from ledger.model.errors import Invalid

CLEAN = [(("Zoë Lee",), "2024-05-31"), (("Bo Ek",), "2024-02-01")]


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    listed, remarks = read_leavers(File("list", "", len(data), lambda: data), ListOptions(**options))
    return [(each.names, each.last_day) for each in listed.people], remarks


@pytest.mark.parametrize(
    "data",
    [
        "Name,Last day\nZoë Lee,2024-05-31\nBo Ek,2024-02-01",
        "Name\tTermination Date\r\nZoë Lee\t5/31/2024\r\nBo Ek\t2/1/2024\r\n".encode("utf-16"),
        "Leavers, Q2\n\nMitarbeiter;Austritt\nZoë Lee;31.05.2024\n;\nBo Ek;01.02.2024\n".encode("cp1252"),
        "Forename,Surname,Manager name,Start date,End date\nZoë,Lee,X,1/1/20,31/5/24\nBo,Ek,Y,,1/2/24",
        'Last Working Day (UTC),Employee\n"May 31, 2024", Zoë\xa0Lee\u200b \n2024-02-01T00:00:00Z,Bo Ek',
        "Zoë Lee\t31 May 2024\nBo Ek\t45323\n",
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(data):
    assert read(data)[0] == CLEAN


def test_a_workbook_is_read_and_what_is_left_out_is_said():
    book = Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Leavers")
    days = [datetime.fromisoformat(day) for _, day in CLEAN]
    for row in (["Name", "Exit date"], ["Zoë Lee", days[0]], ["Cy Still"], ["Bo Ek", days[1]]):
        sheet.append(row)
    book.save(data := io.BytesIO())
    people, remarks = read(data.getvalue())
    assert people == CLEAN
    assert "skipped list, sheet 'Sheet'" in remarks[0]
    assert "line 3: skipped a row with no last day: 'Cy Still'" in remarks[2]


def test_options_settle_what_a_list_leaves_open():
    text = "Who,Name,Gone\nann,X,01/02/2024\nbo,Y,01/02/2024 14:30"
    people, _ = read(text, person=["who"], last_day="Gone", date_order="mdy", timezone="Europe/Oslo")
    assert people == [(("ann",), "2024-01-02"), (("bo",), "2024-01-02T13:30:00+00:00")]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "is empty"),
        ("Name,Last day\n", "lists nobody"),
        ("Name,Last day\nann,01/02/2024", "line 2: .* may have the day or the month first"),
        ("Name,Last day\nann,24-05-31", "line 2: '24-05-31' may have the year first"),
        ("Name,Last day\nann,TBD", "line 2: last day: 'TBD' is not a date"),
        ("Name,Last day\nLee, Ann,2024-05-31", "line 2: has more cells"),
        ("Name,Last day\n,2024-05-31", "line 2: has a last day, and nobody's name"),
        ("Name,Start date\nann,2024-05-31", "It has 'Name,Start date'; say which columns"),
        ("Name,Last day,End date\nann,2024-05-31,2024-06-30", "'Last day' and 'End date' may each be"),
        pytest.param("Name,Last day\n" + "a,2024-05-31\n" * 10_001, "limit of 10,000", id="long"),
    ],
)
def test_a_list_that_leaves_doubt_is_refused(text, error):
    with pytest.raises(Invalid, match=error):
        read(text)
