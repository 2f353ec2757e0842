"""The page of an evidence file.

`verify` renders it again from the other members, and compares the bytes. So this file and its template are
part of the stored format: what they make of a file that a release could write must never change. That is
why they share no wording and no style with the console.
"""

import re
from collections.abc import Mapping
from importlib.resources import files
from itertools import compress, islice
from typing import Any, NamedTuple

import msgspec
from jinja2 import Environment, StrictUndefined

from ledger.model.errors import Tampered
from ledger.model.invisible import spelled_out
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.encoding import format_base64
from ledger.wire.evidence import Statement

SHOWN_ROWS = 5000
SHOWN_ENTRIES = 5000
SHOWN_CHARACTERS = 400
WIDE_COLUMNS = 7  # With more, the page is printed in landscape.

_TIME = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})T([0-9]{2}:[0-9]{2}:[0-9]{2})(\.[0-9]+)?Z")
_MAYBE_AN_ID = re.compile(r"('[^']*'|[^\s?]+)")
_SHOWN_APART = ("type", "actor", "occurred_at")


class AnswerTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def render_page(
    statement: Statement, checkpoint: Checkpoint, table: AnswerTable, entries: Mapping[int, bytes]
) -> bytes:
    # A review's sign-off comes last, and must not be cut off.
    first = dict.fromkeys([*reversed(statement.also_cited), *entries])
    shown = {position: _entry(entries[position]) for position in sorted(islice(first, SHOWN_ENTRIES))}
    is_wide = len(table.header) > WIDE_COLUMNS
    if is_wide:
        table = _without_empty_columns(table)
    return _template.render(
        statement=msgspec.to_builtins(statement),
        point=point_in_words(statement),
        size=checkpoint.size,
        root=format_base64(checkpoint.root),
        is_wide=is_wide,
        header=table.header,
        rows=table.rows[:SHOWN_ROWS],
        row_count=len(table.rows),
        entries=shown,
        entry_count=len(entries),
    ).encode()


def point_in_words(statement: Statement) -> str:
    """Say which moment the answer is about, and which entries it goes by."""
    at = statement.parameters.get("at", "")
    logged_at = _time(msgspec.to_builtins(statement.logged_at))
    last = f"entry {statement.known_at}, which was logged at {logged_at} UTC."
    if not at:
        return f"By the log up to {last}"
    if at == str(statement.known_at):
        return f"Just after {last}"
    point = f"Just after entry {at}" if at.isdecimal() else f"At {_time(at)} UTC"
    return f"{point}, by the log up to {last}"


def _without_empty_columns(table: AnswerTable) -> AnswerTable:
    kept = [any(column[1:]) for column in zip(table.header, *table.rows, strict=True)]
    kept[-1] = True
    header, *rows = (list(compress(row, kept)) for row in (table.header, *table.rows))
    return AnswerTable(header, rows)


def _entry(data: bytes) -> dict[str, Any]:
    """Take an entry as plain JSON, so that it reads the same whatever types a release knows."""
    try:
        entry = msgspec.json.decode(data)
        event = entry["event"]
        return {
            "time": (entry.get("late") and event.get("occurred_at")) or entry["effective_at"],
            "actor": event.get("actor", "system"),
            "type": event["type"],
            "marks": [entry["outcome"]] * (entry["outcome"] != "applied") + ["late"] * ("late" in entry),
            "fields": {name: _text(value) for name, value in event.items() if name not in _SHOWN_APART},
        }
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise Tampered("cites something that is no entry", field="evidence") from None


def _text(value: object) -> str:
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        value = ", ".join(value)
    text = value if isinstance(value, str) else msgspec.json.encode(value).decode()
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}…"


def _named(text: str, names: Mapping[str, str]) -> list[tuple[str, str | None]]:
    """Cut a text after each id that has a name, and pair the parts with those names."""
    if not names or text in names:
        return [(text, names.get(text))]
    return [(part, names.get(part.strip("'"))) for part in _MAYBE_AN_ID.split(text)]


def _time(text: object) -> str:
    return f"{found[1]} {found[2]}" if (found := _TIME.fullmatch(str(text))) else str(text)


def _legible(value: object) -> object:
    """Spell out invisible characters. Every value of the template goes through this."""
    if type(value) is not str:
        return value
    return spelled_out(value, lambda character: f"[U+{ord(character):04X}]")


_environment = Environment(
    autoescape=True, undefined=StrictUndefined, finalize=_legible, trim_blocks=True, lstrip_blocks=True
)
_environment.filters |= {"number": "{:,}".format, "named": _named, "time": _time}
_template = _environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
