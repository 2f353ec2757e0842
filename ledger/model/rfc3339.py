"""The times that RFC 3339 allows and `datetime` cannot hold, each rewritten as the nearest that it can.

msgspec parses times. Left alone, it would round the last instant of a day into the next, and refuse the rest.

    23:59:59.9999999      23:59:59.999999, since digits past the sixth are dropped
    23:59:60              23:59:59.999999, the end of the second before a leap second
    before the year 1     the first instant of the year 1, in UTC
    after the year 9999   the last instant of the year 9999, in UTC
"""

import re
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, UTC, datetime

import msgspec

_TIME = re.compile(
    r"(?P<year>\d{4})(?P<minute>-\d\d-\d\d[Tt ]\d\d:\d\d):(?P<second>\d\d)(?P<fraction>\.\d+)?"
    r"(?P<zone>[Zz]|[+-]\d\d(?::?\d\d)?|)",
    re.ASCII,
)
_EDGE_YEARS = ("0000", "0001", "9999")
_CALENDAR_YEARS = 400  # After which the calendar repeats.
_MAX_MATCHES = 100_000  # Far more than any request within the limits has.

_STRING = rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"'
_ORDINARY = rb'"[1-8]\d{3}-\d\d-\d\d.\d\d:\d\d:[0-5]\d(?:\.\d{1,6})?[Zz+-]'
_UNUSUAL_FIELD = re.compile(rb'_at"\s*+:\s*+(?=")(?!%b)' % _ORDINARY)
# An event's `context` is matched whole, so that the user's own text in it is passed over. Its closing
# brace is not asked for: a match that could fail at the end would take quadratic time on malformed JSON.
_CONTEXT_OR_FIELD = re.compile(
    rb'"context"\s*+:\s*+\{(?:[^"{}]|%b)*+|(?P<key>_at"\s*+:\s*+)(?P<value>%b)' % (_STRING, _STRING)
)


def representable(text: str) -> str:
    """Rewrite a time that `datetime` cannot hold. Any other text comes back as it is."""
    if (time := _TIME.fullmatch(text)) is None:
        return text
    year, minute, second, zone = time.group("year", "minute", "second", "zone")
    fraction = (time["fraction"] or "")[:7]
    is_leap = second == "60"
    rest = f"{minute}:59.999999{zone}" if is_leap else f"{minute}:{second}{fraction}{zone}"
    if not is_leap and year not in _EDGE_YEARS:
        return year + rest

    # It is worked out in a year with the same calendar, far from either end.
    stand_in = 2000 + int(year) % _CALENDAR_YEARS
    try:
        when = msgspec.convert(f"{stand_in}{rest}{'' if zone else 'Z'}", datetime).astimezone(UTC)
    except ValueError:
        return text
    if is_leap and (when.hour, when.minute) != (23, 59):
        return text
    if not zone:
        return year + rest
    utc_year = when.year - stand_in + int(year)
    if utc_year < MINYEAR:
        return "0001-01-01T00:00:00Z"
    if utc_year > MAXYEAR:
        return "9999-12-31T23:59:59.999999Z"
    return when.replace(year=utc_year).isoformat() if year == "0000" else year + rest


def representable_in_json(data: bytes) -> bytes:
    """Rewrite the times of a JSON text, which are the fields whose names end in `_at`."""
    if not _UNUSUAL_FIELD.search(data):
        return data
    return _CONTEXT_OR_FIELD.sub(_rewrite_field, data, count=_MAX_MATCHES)


def representable_in_fields(fields: dict[object, object]) -> dict[object, object]:
    """Rewrite the times of one decoded object in the same way."""
    return fields | {
        name: representable(value)
        for name, value in fields.items()
        if isinstance(value, str) and isinstance(name, str) and name.endswith("_at")
    }


def _rewrite_field(found: re.Match[bytes]) -> bytes:
    if found["key"] is not None:
        with suppress(ValueError):  # The decoder will say what is wrong with it.
            return found["key"] + msgspec.json.encode(representable(msgspec.json.decode(found["value"])))
    return found[0]
