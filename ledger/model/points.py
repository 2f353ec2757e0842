"""A point in a ledger's history, as `at`, `from` and `to` name one."""

import re
from datetime import UTC, datetime, time, timedelta

import msgspec

from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.model.rfc3339 import representable
from ledger.model.validation import in_utc

Point = int | datetime
BEFORE_ALL = datetime.min.replace(tzinfo=UTC)
AFTER_ALL = datetime.max.replace(tzinfo=UTC)

DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")

_POSITION = re.compile(r"[0-9]{1,19}")
_PLUS_LOST_IN_A_URL = re.compile(r"(?<=:[0-9]{2})(\.[0-9]+)? (?=[0-9]{2}:[0-9]{2}$)")


def parse_point(field: str, text: str | int) -> Point:
    """Parse a position or an RFC 3339 time."""
    if isinstance(text, int) or _POSITION.fullmatch(text):
        return int(text)
    return parse_time(field, text, "a position or an RFC 3339 time")


def parse_time(field: str, text: str, expected: str = "an RFC 3339 time") -> datetime:
    """Parse an RFC 3339 time into UTC. A space counts as the `+` that a URL has lost."""
    try:
        when = msgspec.convert(representable(_PLUS_LOST_IN_A_URL.sub(r"\1+", text)), datetime)
    except ValueError:
        raise Invalid(
            f"expected {expected} such as 2026-03-01T09:30:00Z, got {quoted(text)}", field=field
        ) from None
    return in_utc(field, when)


def typed_time(field: str, text: str, *, start: bool = False, expected: str = "a date") -> datetime:
    """Parse a time as a person types it. A date means its end, or its `start`, and no zone means UTC."""
    text = text.strip()
    try:
        if not DATE.match(text):
            raise ValueError
        when = datetime.fromisoformat(representable(text.upper()))
    except ValueError:
        raise Invalid(
            f"expected {expected} such as 2026-03-01 or a time such as 2026-03-01T09:30:00Z, "
            f"got {quoted(text)}",
            field=field,
        ) from None
    if DATE.fullmatch(text):
        return datetime.combine(when, time.min if start else time.max, UTC)
    return in_utc(field, when if when.tzinfo else when.replace(tzinfo=UTC))


def just_before(when: datetime) -> datetime:
    """Where a comparison from a date begins, so that what took effect at midnight counts as a change."""
    return when if when == BEFORE_ALL else when - timedelta(microseconds=1)
