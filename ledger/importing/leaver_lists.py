"""Reading a list of people and their last days, as a personnel office saves it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, time, timedelta, timezone, tzinfo
from itertools import islice

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation, located
from ledger.importing.input.dates import detect_date_order, parse_date
from ledger.importing.input.files import MIB, File
from ledger.importing.input.tables import MAX_LINES_ABOVE_HEADER, records
from ledger.importing.input.text import Document, read_document
from ledger.importing.input.workbooks import is_workbook, read_sheets
from ledger.importing.options import DateOrder
from ledger.model.errors import Invalid
from ledger.model.invisible import spelled_out
from ledger.model.names import check_name, quoted
from ledger.model.zones import parse_zone
from ledger.wire.leavers import MAX_LEAVERS, Leaver, LeaverList

MAX_LIST_BYTES = 8 * MIB

# Headings are matched whole, by their letters alone, so that `Manager e-mail` is not taken for the person's.
_WHOSE = "(employee|staff|worker|leaver|user|work|business|company|primary|preferred|legal|display|full)*"
_PERSON = re.compile(
    _WHOSE + "(names?|e?mail(address|adresse)?|login(id|name)?|account(name)?|upn|userprincipalname)"
    "|(employee|person|staff|worker|leaver|user|principal|member)(id|number|no)?|id|uid|samaccountname"
    "|mitarbeiter(in)?|benutzer(name)?|courriel|correo"
)
_GIVEN_NAME = re.compile(_WHOSE + "((first|given|fore)name|vorname|prénom)")
_FAMILY_NAME = re.compile(_WHOSE + "((last|family|sur)name|nachname|nom)")
_LAST_DAY = re.compile(
    "(last|final)(working|work)?(day|date)(worked|ofwork|ofemployment|ofservice)?(date)?|lwd"
    "|(employment|contract)?(termination|term|leaving|leave|exit|end|separation|departure|offboarding)(date|day)"
    "|dateof(termination|leaving|exit|separation|departure)|(date)?(left|terminated)(on|at)?"
    "|austritt(sdatum)?|letzterarbeitstag|datede(sortie|départ)|dernierjour|fechadebaja"
)
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)? ?(Z|UTC|[+-]\d\d:?\d\d)?$")
_SHORT_DATE = re.compile(r"\d\d-\d\d-\d\d")  # Unlike with slashes or dots, the year may come first.
_SEPARATORS = "\t;,|"


@dataclass(frozen=True)
class ListOptions:
    """What a list may not say for itself. `person` and `last_day` are headings."""

    person: Sequence[str] = ()
    last_day: str | None = None
    timezone: str = "UTC"
    date_order: DateOrder | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class _Layout:
    """A table's first line, its separator, and its columns. A name may be made of two columns."""

    skipped: int
    separator: str
    first_row: list[str]
    has_header: bool
    names: list[tuple[int, ...]]
    last_day: int


def read_leavers(file: File, options: ListOptions) -> tuple[LeaverList, list[str]]:
    """Read a CSV, a TSV or a workbook. Return the list, and remarks on how it was read."""
    diagnostics = Diagnostics()
    zone = parse_zone(options.timezone)
    data = file.read(MAX_LIST_BYTES)
    if is_workbook(file, data):
        documents = read_sheets(file, data, diagnostics)
    else:
        documents = [read_document(file, options.encoding, diagnostics, MAX_LIST_BYTES)]
    layouts = [_layout(each, options) for each in documents]
    if not any(layouts):
        raise _no_columns(documents[0], options)
    rows: list[tuple[SourceLocation, tuple[str, ...], str]] = []
    for document, layout in zip(documents, layouts, strict=True):
        if layout is None:
            diagnostics.warn(f"skipped {document.file.name}, which has no columns of people and last days")
        else:
            rows += islice(_rows(document, layout, diagnostics), MAX_LEAVERS + 1)
    if len(rows) > MAX_LEAVERS:
        raise BadInput(file.location, f"lists more than the limit of {MAX_LEAVERS:,} people")
    order = options.date_order or detect_date_order("last day", ((where, day) for where, _, day in rows))
    people = []
    for location, names, day in rows:
        try:
            if options.date_order is None and _SHORT_DATE.fullmatch(day):
                raise Invalid(
                    f"{quoted(day)} may have the year first; write it in full, or pass --date-order"
                )
            for name in names:
                check_name("name", name)
            people.append(Leaver(names, _last_day(day, zone, order), location.line))
        except Invalid as error:
            diagnostics.fault(location, error)
    diagnostics.raise_faults()
    if not people:
        raise BadInput(file.location, "lists nobody with a last day")
    return LeaverList(people, options.timezone), diagnostics.warnings()


def _last_day(text: str, zone: tzinfo, order: DateOrder) -> str:
    """Spell a date or a time as RFC 3339 does. Midnight is how programs write a date, and stands for one."""
    text = _MIDNIGHT.sub("", text)
    as_utc = parse_date("last day", text, UTC, order)
    if as_utc.time() == time() and as_utc != parse_date(
        "last day", text, timezone(-timedelta(hours=1)), order
    ):
        return as_utc.date().isoformat()
    return parse_date("last day", text, zone, order).isoformat()


def _rows(
    document: Document, layout: _Layout, diagnostics: Diagnostics
) -> Iterator[tuple[SourceLocation, tuple[str, ...], str]]:
    """Yield each row's names and last day."""
    header = layout.first_row
    if layout.has_header:
        people = ", ".join(" + ".join(quoted(header[index]) for index in each) for each in layout.names)
        diagnostics.warn(f"took people from {people}, and last days from {quoted(header[layout.last_day])}")
    for location, written in records(document, layout.skipped, layout.separator):
        cells = [*map(_tidy, written), *[""] * (len(header) - len(written))]
        if not any(cells) or (layout.has_header and cells == header):
            continue
        names = (" ".join(cells[index] for index in each).strip() for each in layout.names)
        given = tuple(dict.fromkeys(filter(None, names)))[:10]
        if any(cells[len(header) :]):
            cause = f"has more cells than the first row; quote a value that holds {layout.separator!r}"
            diagnostics.fault(location, cause)
        elif not cells[layout.last_day]:
            detail = quoted(next(filter(None, (*given, *cells))))
            diagnostics.warn("skipped a row with no last day", location, detail=detail)
        elif not given:
            diagnostics.fault(location, "has a last day, and nobody's name")
        else:
            yield location, given, cells[layout.last_day]


def _layout(document: Document, options: ListOptions) -> _Layout | None:
    """Find the header. A list without one must be just a name and a date on each line."""
    lines = list(islice(document.lines(), MAX_LINES_ABOVE_HEADER))
    for skipped, line in enumerate(lines):
        for separator in _SEPARATORS:
            cells = _split(document, line, separator)
            with located(SourceLocation(document.file.name, skipped + 1)):
                if columns := _columns(cells, options):
                    return _Layout(skipped, separator, cells, True, *columns)
    skipped = next((index for index, line in enumerate(lines) if line.strip(_SEPARATORS + " ")), 0)
    for separator in () if options.person or options.last_day else _SEPARATORS:
        cells = _split(document, lines[skipped], separator)
        filled = {_is_date(cell): index for index, cell in enumerate(cells) if cell}
        if len(filled) == len(list(filter(None, cells))) == 2:
            return _Layout(skipped, separator, cells, False, [(filled[False],)], filled[True])
    return None


def _columns(cells: list[str], options: ListOptions) -> tuple[list[tuple[int, ...]], int] | None:
    def matching(pattern: re.Pattern[str]) -> list[int]:
        return [index for index, cell in enumerate(cells) if pattern.fullmatch(_letters(cell))]

    def headed(*headings: str) -> list[int]:
        wanted = {_tidy(each).casefold() for each in headings}
        found = [index for index, cell in enumerate(cells) if cell.casefold() in wanted]
        return found if len(found) >= len(wanted) else []

    names: list[tuple[int, ...]] = [(index,) for index in headed(*options.person)]
    if not options.person:
        names = [(index,) for index in matching(_PERSON)]
        names += zip(matching(_GIVEN_NAME), matching(_FAMILY_NAME), strict=False)
    days = headed(options.last_day) if options.last_day else matching(_LAST_DAY)
    if names and len(days) > 1:
        both = " and ".join(quoted(cells[index]) for index in days)
        raise Invalid(f"{both} may each be the last day; say which with --last-day")
    return (names, days[0]) if names and days else None


def _no_columns(document: Document, options: ListOptions) -> BadInput:
    if not (lines := [line for line in islice(document.lines(), MAX_LINES_ABOVE_HEADER) if line.strip()]):
        return BadInput(document.file.location, "is empty")
    widest = max(lines[:10], key=lambda line: max(map(line.count, _SEPARATORS)))
    named = [*options.person, *filter(None, [options.last_day])]
    wanted = " and ".join(map(quoted, named)) if named else "Name or Email, and Last day"
    cause = (
        f"has no header that names both the people and their last days ({wanted}). It has {quoted(widest)}; "
        "say which columns with --person and --last-day"
    )
    return BadInput(document.file.location, cause)


def _split(document: Document, line: str, separator: str) -> list[str]:
    try:
        return [_tidy(cell) for cell in next(records(Document(document.file, line), 0, separator))[1]]
    except BadInput:
        return []


def _tidy(cell: str) -> str:
    """Drop what a cell's author could not see: stray spaces, and the marks that come with pasted text."""
    return " ".join(spelled_out(" ".join(cell.split()), lambda _: "", keep="\u200c\u200d").split())


def _letters(heading: str) -> str:
    return "".join(filter(str.isalpha, re.sub(r"\([^()]*\)", "", heading[:200]).lower()))


def _is_date(text: str) -> bool:
    for order in ("dmy", "mdy"):
        try:
            return bool(parse_date("", text, UTC, order))
        except Invalid:
            pass
    return False
