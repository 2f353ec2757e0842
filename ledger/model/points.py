"""A point in a ledger's history, as `at`, `from` and `to` name one."""

import re
from datetime import datetime

import msgspec

from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.model.validation import in_utc

Point = int | datetime

_POSITION = re.compile(r"[0-9]{1,19}")
_PLUS_LOST_IN_A_URL = re.compile(r"(?<=:[0-9]{2})(\.[0-9]+)? (?=[0-9]{2}:[0-9]{2}$)")


def parse_point(field: str, text: str | int) -> Point:
    if isinstance(text, int) or _POSITION.fullmatch(text):
        return int(text)
    return parse_time(field, text, "a position or an RFC 3339 time")


def parse_time(field: str, text: str, expected: str = "an RFC 3339 time") -> datetime:
    try:
        time = msgspec.convert(_PLUS_LOST_IN_A_URL.sub(r"\1+", text), datetime)
    except ValueError:
        raise Invalid(
            f"{field}: expected {expected} such as 2026-03-01T09:30:00Z, got {quoted(text)}"
        ) from None
    return in_utc(field, time)
