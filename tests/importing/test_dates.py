from datetime import UTC, datetime

import pytest

from ledger.importing.diagnostics import SourceLocation
from ledger.importing.input.dates import detect_date_order, parse_date
from ledger.model.errors import Invalid
from ledger.model.zones import parse_zone


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-05T14:30:00Z", "2024-03-05 14:30", "2024/3/5 14:30:00.000", "20240305T143000Z"),
        *(
            "2024-03-05T20:00:00+05:30",
            "2024-03-05 09:30:00 -0500",
            "2024-03-05 15:30 GMT+1",
            "2024-03-05.14:30",
        ),
        *("05.03.2024 14.30", "5/3/24 2:30 pm", "5 March 2024, 14:30", "05-Mar-24 14:30"),
        *("March 5th, 2024 at 2:30 PM", "1709649000", "1709649000000", "45356.6041667"),
    ],
)
def test_the_usual_spellings_are_read(text):
    assert parse_date("at", text) == datetime(2024, 3, 5, 14, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["", "soon", "2024", "5 Brumaire 2024", "2024-03-05 25:00", "2024-03-05 14:30 CST"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(Invalid, match=r"at: .* is not a date"):
        parse_date("at", text)


@pytest.mark.parametrize("text", ["2024-03-31 02:30", "2024-10-27 02:30"])
def test_an_hour_that_the_clocks_skip_or_repeat_needs_an_offset(text):
    with pytest.raises(Invalid, match="skip or repeat"):
        parse_date("at", text, parse_zone("Europe/Oslo"))
    assert parse_date("at", text, parse_zone("+01:00")).hour == 1


def test_a_column_cannot_have_both_orders():
    with pytest.raises(Invalid, match="f, line 2: at: '1/13/2024' and '13/1/2024' on line 1"):
        detect_date_order(
            "at", [(SourceLocation("f", 1), "13/1/2024"), (SourceLocation("f", 2), "1/13/2024")]
        )


@pytest.mark.parametrize("name", ["Mars/Olympus", "../x", "", "+99:00"])
def test_an_unknown_zone_is_refused(name):
    with pytest.raises(Invalid, match="--timezone"):
        parse_zone(name)
