"""The sheets of an `.xlsx` workbook, each as the text of a CSV whose line numbers are its row numbers."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime, time
from itertools import chain
from typing import Any

from defusedxml import ElementTree

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input.files import MIB, WORKBOOK_PART, ZIP_SIGNATURES, File, zip_members
from ledger.importing.input.text import Document
from ledger.model.names import quoted

MAX_WORKBOOK_BYTES = 128 * MIB  # Unpacked, and again as text, since many cells can share one string.
MAX_CELLS = 5_000_000  # Empty ones too, up to the last of each row.
SHEET = "sheet"  # The path of one sheet among several, which like a file in a folder may be no data.

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")
_RELATION_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"


def is_workbook(file: File, data: bytes) -> bool:
    return data.startswith(ZIP_SIGNATURES) and any(
        each.path == WORKBOOK_PART for each in zip_members(file.name, data)
    )


def read_sheets(file: File, data: bytes, diagnostics: Diagnostics) -> list[Document]:
    """Read each sheet that is neither hidden nor empty."""
    parts = {part.path: part for part in zip_members(file.name, data)}
    if sum(part.size for part in parts.values()) > MAX_WORKBOOK_BYTES:
        raise _too_large(file)
    try:
        with warnings.catch_warnings(action="ignore"):  # They tell of charts and styles that are not kept.
            texts = dict(_sheet_texts(file, data, parts, diagnostics))
    except BadInput:
        raise
    except Exception as error:  # The library has no error of its own for a damaged file.
        raise BadInput(file.location, f"cannot be read as a workbook: {error}") from None
    if not texts:
        raise BadInput(file.location, "is empty")
    path = "" if len(texts) == 1 else SHEET
    return [
        Document(File(f"{file.name}, sheet {quoted(title)}", path, len(text), text.encode), text)
        for title, text in texts.items()
    ]


def _sheet_texts(
    file: File, data: bytes, parts: dict[str, File], diagnostics: Diagnostics
) -> Iterator[tuple[str, str]]:
    from openpyxl import load_workbook  # It takes a while to load, and most imports do without.

    cell_count = 0
    size = 0
    sources = _sheet_parts(parts)
    with (
        closing(load_workbook(io.BytesIO(data), read_only=True, keep_links=False, data_only=True)) as values,
        closing(load_workbook(io.BytesIO(data), read_only=True, keep_links=False)) as formulas,
    ):
        for sheet in values.worksheets:
            name = f"{file.name}, sheet {quoted(sheet.title)}"
            if sheet.sheet_state != "visible":
                diagnostics.warn("skipped a hidden sheet", SourceLocation(name))
                continue
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for cells in _rows(name, sheet, formulas[sheet.title], sources[sheet.title].read()):
                cell_count += len(cells) + 1
                size += sum(map(len, cells))
                if cell_count > MAX_CELLS or size > MAX_WORKBOOK_BYTES:
                    raise _too_large(file)
                writer.writerow(cells)
            if text.getvalue().strip(',"\n '):
                yield sheet.title, text.getvalue()


def _sheet_parts(parts: dict[str, File]) -> dict[str, File]:
    """Find each sheet's XML by its title. The library's streaming reader does not tell of merged cells."""
    relations = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"].read())
    targets = {each.get("Id"): each.attrib["Target"] for each in relations}
    sheets = ElementTree.fromstring(parts[WORKBOOK_PART].read()).iterfind("{*}sheets/{*}sheet")
    paths = {sheet.attrib["name"]: targets[sheet.get(_RELATION_ID)] for sheet in sheets}
    return {title: parts[path[1:] if path.startswith("/") else f"xl/{path}"] for title, path in paths.items()}


def _rows(name: str, values: Any, formulas: Any, xml: bytes) -> Iterator[list[str]]:
    """Yield each row's text. A cell that is merged with those below it counts for each of their rows."""
    from openpyxl.utils import column_index_from_string

    merged = {
        (int(top), column_index_from_string(column.decode()) - 1): int(bottom)
        for column, top, bottom in _MERGED.findall(xml)
    }
    values.reset_dimensions()  # The declared size may be wrong, and would cut rows off.
    formulas.reset_dimensions()
    has_formulas = re.search(rb"<(\w+:)?f[ />]", xml)
    written = formulas.iter_rows() if has_formulas else iter(())
    spans: dict[int, tuple[int, str]] = {}  # By column, the last row of a merged cell and its text.
    for number, row in enumerate(values.iter_rows(), 1):
        location = SourceLocation(name, number)
        for cell, formula in zip(row, next(written, ()), strict=False):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise BadInput(location, f"{cell.coordinate} has a formula with no result; open and save it")
        cells = [_text(location, cell) for cell in row]
        spans = {column: span for column, span in spans.items() if span[0] >= number}
        if any(cells):
            cells += [""] * (max(chain(spans, [-1])) + 1 - len(cells))
            for column, (_, text) in spans.items():
                cells[column] = text
        for column, text in enumerate(cells):
            if (number, column) in merged:
                spans[column] = merged[number, column], text
        yield cells


def _text(location: SourceLocation, cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        raise BadInput(location, f"{cell.coordinate} holds the error {quoted(str(value))}")
    if cell.font.strike:
        raise BadInput(location, f"{cell.coordinate} is struck out; delete the row, or take the line off")
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if abs(value) >= 10**15:
        raise BadInput(location, f"{cell.coordinate} has more digits than a number keeps; type it as text")
    if value != int(value):
        return str(value)
    is_padded = re.fullmatch("0{1,30}", cell.number_format)  # As the id 007 is.
    return str(int(value)).zfill(len(cell.number_format) if is_padded else 0)


def _too_large(file: File) -> BadInput:
    limits = f"{MAX_WORKBOOK_BYTES // MIB} MiB or {MAX_CELLS:,} cells"
    return BadInput(file.location, f"holds more than a workbook's limit of {limits}; save the sheet as CSV")
