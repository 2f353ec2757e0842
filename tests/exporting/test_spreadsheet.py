import csv
import io
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.exporting.spreadsheet import csv_line, unguarded


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "\r=1", "\uff1d1"])
def test_a_formula_stays_text(text):
    assert next(csv.reader([csv_line([text, [text.strip(), "read"]])])) == [
        f"'{text}",
        f"'{text.strip()} read",
    ]


def test_values_that_are_not_text_are_spelled_plainly():
    values = [3, True, None, datetime(2024, 1, 2, tzinfo=UTC), ("read", "write"), ["sign off"], "a;=b"]
    assert csv_line(values) == '3,true,,2024-01-02T00:00:00Z,read write,"[""sign off""]","a;=b"\r\n'


@given(st.lists(st.text(st.sampled_from(list("a='\", \r\n-"))), min_size=1))
def test_text_comes_back_exactly(texts):
    (cells,) = csv.reader(io.StringIO(csv_line(texts), newline=""))
    assert list(map(unguarded, cells)) == texts
