"""Writing CSV in which text stays text.

A spreadsheet runs a cell that starts with `=`, `+`, `-` or `@`. Such a cell is written with an
apostrophe before it. So is one that starts with an apostrophe or has white space at either end,
which lets `unguarded` give back exactly what was written.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

import msgspec

_GUARD = "'"
_NEEDS_GUARD = re.compile(r"\A[=+\-@\uff1d\uff0b\uff0d\uff20'\s\x00-\x1f\ufeff]|\s\Z")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_PLAIN_WORD = re.compile(r'[^\s,;|"\[][^\s,;|]*')


def csv_lines(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    yield csv_line(header)
    yield from map(csv_line, rows)


def csv_records(columns: Sequence[str], records: Iterable[object]) -> Iterator[str]:
    """Yield a header, and a line with these fields of each struct or dict."""
    return csv_lines(columns, (map(msgspec.to_builtins(record).get, columns) for record in records))


def csv_line(values: Iterable[object]) -> str:
    """Format one record of RFC 4180.

    A list of plain words is joined by spaces; other structures become JSON.
    """
    return (",".join(_quoted(_cell(value)) for value in values) or '""') + "\r\n"


def unguarded(cell: str) -> str:
    """Return the text that was written as this cell."""
    cell = cell.lstrip()
    return cell[1:] if cell.startswith(_GUARD) else cell.rstrip()


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case str():
            return _GUARD + value if _NEEDS_GUARD.search(value) else value
        case datetime():
            return str(msgspec.to_builtins(value))
        case [_, *_] if all(isinstance(word, str) and _PLAIN_WORD.fullmatch(word) for word in value):
            return _cell(" ".join(map(str, value)))
    return msgspec.json.encode(value).decode()


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
