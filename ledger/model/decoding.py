"""Decoding input into types, with errors of the form `field: cause`."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec

from ledger.model.errors import Invalid
from ledger.model.events import EVENT_TYPES, Event
from ledger.model.names import check_text, quoted
from ledger.model.rfc3339 import representable_in_fields, representable_in_json

_T = TypeVar("_T")

_MAX_SEARCHED_BYTES = 2 * 1024 * 1024  # Finding a bad string takes an untyped parse, which is costly.
_LOCATED = re.compile(r"(?P<cause>.*?)(?: - at (?:`key` in )?`\$(?P<path>[^`]*)`)?", re.DOTALL)
_FIELD = re.compile(r"Object (?P<fault>missing required|contains unknown) field `(?P<field>.*)`", re.DOTALL)
_BATCH_ITEM = re.compile(r"(?P<batch>events|checks)\[(?P<index>\d+)\](?:\.(?P<field>.+))?", re.DOTALL)
_FIRST_BYTE = re.compile(rb"\s*(.?)", re.DOTALL)

_one_event: msgspec.json.Decoder[Event] = msgspec.json.Decoder(Event)
_event_array = msgspec.json.Decoder(list[Event])


def decode(data: bytes, decoder: msgspec.json.Decoder[_T], root: str = "") -> _T:
    """Decode JSON. `root` is what error messages call the whole, such as `events[3]`."""
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return decoder.decode(representable_in_json(data))
    except msgspec.ValidationError as error:
        raise _as_invalid(error, root) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        _check_strings(data, root)
        cause = (
            "is not valid UTF-8" if isinstance(error, UnicodeDecodeError) else f"is not valid JSON ({error})"
        )
        raise _invalid_at(root, cause if data.strip() else "is empty") from None
    except RecursionError:
        raise _invalid_at(root, "is nested too deeply") from None


def convert(value: object, type: type[_T], root: str = "", *, from_text: bool = False) -> _T:
    """Give plain values a type. With `from_text`, numbers and booleans may be spelled as strings."""
    if isinstance(value, dict) and type is not dict:  # A plain dict is the user's own text.
        value = representable_in_fields(value)
    try:
        return msgspec.convert(value, type, strict=not from_text)
    except msgspec.ValidationError as error:
        raise _as_invalid(error, root) from None
    except UnicodeEncodeError:
        raise _invalid_at(root or "input", "is not valid UTF-8") from None


def decode_events(data: bytes, *, as_lines: bool = False) -> Event | list[Event]:
    """Decode one object, an array or JSON Lines. Lines that came labelled as JSON are taken too."""
    data = data.removeprefix(codecs.BOM_UTF8)
    first = _FIRST_BYTE.match(data)
    if first and first[1] == b"[":
        return decode(data, _event_array, "events")
    if not as_lines:
        try:
            return decode(data, _one_event)
        except Invalid:
            if not re.match(rb"\s*\{.*\}\s*\n\s*\{", data[: 2**17]):
                raise
    lines = (line[0] for line in re.finditer(rb"[^\s][^\n]*", data))
    return [decode(line, _one_event, f"events[{index}]") for index, line in enumerate(lines)]


def _as_invalid(error: msgspec.ValidationError, root: str) -> Invalid:
    located = _LOCATED.fullmatch(str(error))
    assert located is not None
    path = root + (located["path"] or "")
    cause = located["cause"]
    if about := _FIELD.fullmatch(cause):
        field = about["field"]
        path += f".{field if field.isidentifier() and len(field) < 100 else quoted(field)}"
        cause = "is missing" if about["fault"] == "missing required" else "is not a known field"
    elif path.endswith(".type") and cause.startswith("Invalid value"):
        cause = f"{cause[14:134]} is not one of {', '.join(EVENT_TYPES)}"
    else:
        cause = cause[0].lower() + cause[1:200].replace("`", "")
    return _invalid_at(path, cause)


def _invalid_at(path: str, cause: str) -> Invalid:
    """Make the error for the value at a JSON path, such as `events[3].actor`."""
    path = path.lstrip(".")
    if item := _BATCH_ITEM.fullmatch(path):
        return Invalid(cause, field=item["field"]).in_batch(item["batch"], int(item["index"]))
    return Invalid(cause, field=path or "body")


def _check_strings(data: bytes, root: str) -> None:
    """Name the field whose text stopped the strict parser, if it was text that did."""
    if len(data) > _MAX_SEARCHED_BYTES:
        return
    try:
        value = json.loads(data.decode(errors="surrogateescape"))
    except (ValueError, RecursionError):
        return
    for path, text in _strings(value, root):
        try:
            check_text(path, text)
        except Invalid as error:
            raise _invalid_at(path.lstrip(".")[:200], error.cause) from None


def _strings(top: Any, root: str) -> Iterator[tuple[str, str]]:
    found = [(root, top)]
    for path, value in found:
        if isinstance(value, str):
            yield path, value
        elif isinstance(value, list):
            found += ((f"{path[:200]}[{index}]", item) for index, item in enumerate(value))
        elif isinstance(value, dict):
            yield from ((path, key) for key in value)
            found += ((f"{path[:200]}.{key[:100]}", item) for key, item in value.items())
