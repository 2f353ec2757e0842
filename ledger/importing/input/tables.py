"""Reading CSV as people save it: any common separator, a title above the header, empty rows."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from itertools import chain, islice

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input.mapping import NO_MAPPING, SKIPPED, TableMapping, field_name
from ledger.importing.input.text import Document
from ledger.model.names import quoted

MAX_CELL_CHARACTERS = 16 * 2**20
MAX_LINES_ABOVE_HEADER = 100

_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*(?:\r{0,2}\n|\r)|[^\r\n]+")
# What psql, MySQL and Markdown draw around a table's rows.
_DRAWING = re.compile(r"[\s|+:]*-{3}[-\s|+:]*|\s*\(\d+ rows?\)\s*")


def find_header(
    document: Document, fields: Collection[str], mapping: TableMapping = NO_MAPPING
) -> tuple[int, str] | None:
    """Find the first line that names two fields, and return its index and its separator."""
    for index, line in enumerate(islice(_LINE.finditer(document.start), MAX_LINES_ABOVE_HEADER)):
        for separator in _SEPARATORS:
            if len(set(_headings(line[0], separator, mapping)).intersection(fields)) >= 2:
                return index, separator
    return None


def header_of(document: Document, fields: Collection[str], mapping: TableMapping = NO_MAPPING) -> list[str]:
    """Return the headings as field names, or none if no line names two of these fields."""
    layout = find_header(document, fields, mapping)
    if layout is None:
        return []
    line = next(islice(_LINE.finditer(document.start), layout[0], None))[0]
    return [*_headings(line, layout[1], mapping), *mapping.defaults]


def _headings(line: str, separator: str, mapping: TableMapping) -> list[str]:
    return [mapping.field_of(cell.strip().strip('"')) for cell in line[:10_000].split(separator)]


def read_table(
    document: Document, fields: Collection[str], diagnostics: Diagnostics, mapping: TableMapping = NO_MAPPING
) -> Iterator[tuple[SourceLocation, dict[str, str]]]:
    """Yield each row's cells that are not blank, by field name. The first row is the header itself."""
    name = document.file.name
    layout = find_header(document, fields, mapping)
    if layout is None:
        raise BadInput(
            SourceLocation(name, 1), "has no header that names the fields, such as type,actor,resource"
        )
    header_line, separator = layout
    header: list[str] = []
    headings: list[str] = []
    for location, cells in records(document, header_line, separator):
        filled = [(index, cell) for index, cell in enumerate(cells) if cell.strip()]
        if not header:
            header = _checked_header(location, cells, fields, mapping)
            headings = list(map(field_name, cells))
            yield (
                location,
                {field: field for field in (*header, *mapping.defaults) if field not in ("", SKIPPED)},
            )
        elif separator == "|" and _DRAWING.fullmatch("|".join(cells)):
            continue
        elif filled and filled[0][1].lstrip().startswith("#") and len(cells) < len(header):
            diagnostics.warn("skipped a comment", location)
        elif stray := [cell for index, cell in filled if index >= len(header) or not header[index]]:
            diagnostics.fault(
                location, f"{quoted(stray[0])} is under no heading; quote a value that holds {separator!r}"
            )
        elif _repeats(headings, cells):
            diagnostics.warn("skipped a repeated header", location)
        elif filled:
            yield location, mapping.apply({header[index]: cell for index, cell in filled})
    above = islice(_LINE.finditer(document.start), header_line)
    titles = [number for number, line in enumerate(above, 1) if line[0].strip(_SEPARATORS + ' "\r\n')]
    if titles:
        diagnostics.warn("skipped a line above the header", SourceLocation(name, titles[0]), len(titles))


def _repeats(header: list[str], cells: list[str]) -> bool:
    """Tell if a row is the header again. Its first two cells settle that quickly for nearly all."""
    return list(map(field_name, cells[:2])) == header[:2] and list(map(field_name, cells)) == header


def records(document: Document, skipped: int, separator: str) -> Iterator[tuple[SourceLocation, list[str]]]:
    """Yield the cells of each row, as they stand, from this many lines down."""
    csv.field_size_limit(MAX_CELL_CHARACTERS)
    blocks = (io.StringIO(block.replace("\r\r\n", "\r\n"), newline="") for block in document.blocks())
    # The reader takes a quote that is never closed to run to the end, and would swallow this line too.
    lines = chain(islice(chain.from_iterable(blocks), skipped, None), ["\n", "\0end\0"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while True:
        location = SourceLocation(document.file.name, skipped + reader.line_num + 1)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise BadInput(location, f"is not valid CSV: {error}") from None
        if cells == ["\0end\0"]:
            return
        if cells and cells[-1].endswith("\n\0end\0"):
            raise BadInput(location, "has a quote that is never closed")
        yield location, cells


def _checked_header(
    location: SourceLocation, cells: list[str], fields: Collection[str], mapping: TableMapping
) -> list[str]:
    """Return the header's fields. A misspelled one is an error, since its column might hold a denial."""
    header = [mapping.field_of(cell) for cell in cells]
    seen = set()
    for index, name in enumerate(header):
        if name == SKIPPED:
            continue
        if field_name(cells[index]).startswith("context."):
            name = header[index] = "context." + cells[index].strip().partition(".")[2]
        elif name not in fields and not name.startswith("context."):
            meant = get_close_matches(name[:100], set(fields) - set(header), n=1, cutoff=0.8)
            if meant:
                raise BadInput(
                    location, f"{quoted(cells[index])} is not a known field; did you mean {meant[0]}?"
                )
        if name and name in seen:
            raise BadInput(location, f"two columns are named {quoted(name)}")
        seen.add(name)
    return header
