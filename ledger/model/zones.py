"""Time zones, by name or by offset."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from ledger.model.errors import Invalid
from ledger.model.names import quoted

OFFSET = r"(?:z|utc|gmt)|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"


def parse_zone(text: str, field: str = "--timezone") -> tzinfo:
    """Parse a zone's name, such as Europe/Oslo, or an offset, such as +01:00."""
    try:
        offset = re.fullmatch(OFFSET, text.lower())
        return fixed_zone(offset) if offset else ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise Invalid(f"{quoted(text)} is not a zone such as Europe/Oslo or +01:00", field=field) from None


def fixed_zone(match: re.Match[str]) -> tzinfo:
    """Make the zone of a match that has the groups of `OFFSET`."""
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return timezone(-offset if match["sign"] == "-" else offset)
