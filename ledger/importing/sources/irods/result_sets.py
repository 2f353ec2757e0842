"""The rows that `iquest`, `psql` and `mysql` print, as text by column."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input.mapping import field_name
from ledger.importing.input.tables import find_header
from ledger.importing.input.text import Document
from ledger.model.names import quoted

_PAUSE = "Continue? [Y/n]"  # iquest prints it between pages, with no line end.
_PAIR = re.compile(r"\s*([A-Z][A-Z_0-9]*) =(?: (.*))?")
_IQUEST = re.compile(r"(?m)(^|\r)\s*((COLL|DATA|USER|TICKET)_[A-Z_]+ = .*[\r\n]|CAT_NO_ROWS_FOUND: Nothing)")
_END_OF_ROW = re.compile(r"\s*-{20,}\s*")
_IQUEST_NOISE = re.compile(r"\s*(Zone is \S+|CAT_NO_ROWS_FOUND:.*|#.*|(.*[$>#%] *)?iquest .*)?\s*")
_RULER = re.compile(r"\s*[-+|:\u2500\u253c ]*[-\u2500]{3}[-+|:\u2500\u253c ]*")
_COUNT = re.compile(r"\s*(?:\((\d+) rows?\)|(\d+) rows? in set.*)\s*")


class ResultRow(NamedTuple):
    location: SourceLocation
    cells: dict[str, str]  # By column, in lower case.


def is_iquest(document: Document) -> bool:
    start = document.start[:10_000]
    return bool(_IQUEST.search(start)) and ("-" * 20 in start or "CAT_NO_ROWS_FOUND" in start)


def ends_at_a_pause(document: Document) -> bool:
    """Tell whether iquest asked to go on and was not told to, in this output or in one before it."""
    unanswered = re.compile(re.escape(_PAUSE) + r"(?![yY]?\s*[A-Z][A-Z_]+ =)")
    for block, following in pairwise(chain(document.blocks(), [""])):
        if (found := unanswered.search(block + following[:1000])) and found.start() < len(block):
            return True
    return False


def iquest_rows(document: Document, diagnostics: Diagnostics) -> Iterator[ResultRow]:
    """Read iquest's default form: a line `COLUMN = value` for each column, and dashes after each row."""
    row = None
    # Then a space at a line's end is not a name's.
    is_padded = any(line.endswith("- ") for line in document.lines())
    for number, line in enumerate(document.lines(), 1):
        location = SourceLocation(document.file.name, number)
        line = re.sub(rf"^{re.escape(_PAUSE)}[yYnN]?", "", line.rstrip() if is_padded else line)
        if pair := _PAIR.fullmatch(line):
            row = row or ResultRow(location, {})
            if pair[1].lower() in row.cells:
                raise BadInput(location, f"{pair[1]} stands twice in one row")
            row.cells[pair[1].lower()] = pair[2] or ""
        elif row is not None and _END_OF_ROW.fullmatch(line):
            yield row
            row = None
        elif row is not None and line.strip():
            raise BadInput(location, f"expected COLUMN = VALUE, got {quoted(line)}; was a long line wrapped?")
        elif not _IQUEST_NOISE.fullmatch(line):
            diagnostics.warn("skipped a line that is no part of iquest's output", location)
    if row is not None:
        raise BadInput(row.location, "this row has no line of dashes after it, so the output was cut short")


def table_rows(document: Document, columns: Collection[str], diagnostics: Diagnostics) -> Iterator[ResultRow]:
    """Read tables that have a header: CSV, or those that psql and mysql draw. There may be several."""
    first, separator = find_header(document, columns) or (0, ",")
    header: list[str] = []
    count = 0
    for number, line in enumerate(document.lines(), 1):
        location = SourceLocation(document.file.name, number)
        if not line.strip(f'{separator} \t"') or _RULER.fullmatch(line):
            continue
        cells = _cells(line, separator, location)
        names = [field_name(cell) for cell in cells]
        if number <= first or line.startswith("#"):
            diagnostics.warn("skipped a line that is no part of a table", location)
        elif len(set(names).intersection(columns)) >= 2:
            header = _checked_header(names, columns, location)
            count = 0
        elif total := _COUNT.fullmatch(line):
            if int(total[1] or total[2]) != count:
                raise BadInput(location, f"the table has {count:,} rows, and not as many as this line says")
        elif len(cells) != len(header):
            raise BadInput(location, f"expected {len(header)} cells, got {len(cells)}; save the table as CSV")
        else:
            count += 1
            yield ResultRow(location, dict(zip(header, cells, strict=True)))


def _cells(line: str, separator: str, location: SourceLocation) -> list[str]:
    if separator == "|":  # Drawn tables quote nothing, and mysql's have a frame.
        text = line.strip()
        is_framed = text.startswith("| ") and text.endswith(" |")
        return [cell.strip() for cell in (text[1:-1] if is_framed else line).split("|")]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise BadInput(location, f"is not valid CSV: {error}") from None


def _checked_header(names: list[str], columns: Collection[str], location: SourceLocation) -> list[str]:
    for name in columns:
        if names.count(name) > 1:
            raise BadInput(location, f"two columns are named {name}; name a group's with AS group_name")
    return names
