"""Dates and times as people and spreadsheets spell them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo

from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.options import DateOrder
from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.model.rfc3339 import representable
from ledger.model.validation import in_utc
from ledger.model.zones import OFFSET, fixed_zone

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = (
    r"(?:(?:t|,? (?:at )?|[._])(?P<hour>\d\d?)[:.]?(?P<minute>\d\d)"
    r"(?:[:.]?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?P<offset>{OFFSET})(?: utc)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMATS = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark){_YEAR}",
        rf"{_DAY}\.?[ /-]?(?P<month>[a-z]{{3,9}})\.?,?[ /-]?{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.?[ -]{_DAY},?[ -]{_YEAR}",
    )
]
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # A spreadsheet's days: 1954 to 2119.
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
_UNIX = re.compile(r"(?P<seconds>\d{9,10}(?:\.\d{1,6})?)(?:(?<=\.\d{6})\d+)?|(?P<milliseconds>1\d{12})")


def detect_date_order(field: str, column: Iterable[tuple[SourceLocation, str]]) -> DateOrder:
    """Tell whether the day or the month comes first, by all the dates of a column."""
    evidence: dict[DateOrder, tuple[SourceLocation, str]] = {}
    ambiguous = None
    for location, text in column:
        if (match := _match_format(text)) and "first" in match.re.groupindex:
            first = int(match["first"])
            second = int(match["next"])
            if (first > 12) != (second > 12):
                evidence.setdefault("dmy" if first > 12 else "mdy", (location, text))
            elif first <= 12 and first != second and match["mark"] != ".":  # Dots go with the day first.
                ambiguous = ambiguous or (location, text)
    if len(evidence) == 2:
        (earlier, example), (location, text) = evidence.values()
        cause = f"{quoted(text)} and {quoted(example)} on line {earlier.line} order day and month differently"
        raise BadInput(location, f"{field}: {cause}")
    if ambiguous and not evidence:
        cause = f"{quoted(ambiguous[1])} may have the day or the month first, and no other date tells"
        raise BadInput(ambiguous[0], f"{field}: {cause}; pass --date-order dmy or --date-order mdy")
    return next(iter(evidence), "dmy")


def parse_date(field: str, text: str, zone: tzinfo = UTC, order: DateOrder = "dmy") -> datetime:
    """Parse a moment into UTC. `zone` is for a time with no offset; a date alone is the start of its day."""
    text = text.strip()
    try:
        if match := _match_format(representable(text)):
            time = _from_match(match, zone, order)
        elif match := _UNIX.fullmatch(text):
            time = datetime.fromtimestamp(float(match["seconds"] or int(text) / 1000), UTC)
        elif _SERIAL.fullmatch(text):
            seconds = round(float(text.replace(",", ".")) * 86_400)
            time = (_SERIAL_ZERO + timedelta(seconds=seconds)).replace(tzinfo=zone)
        else:
            raise ValueError("expected one such as 2026-03-01 09:30:00")
    except ValueError as error:
        raise Invalid(f"{quoted(text)} is not a date: {error}", field=field) from None
    if ":" in text and time.utcoffset() != time.replace(fold=1).utcoffset():
        raise Invalid(
            f"the clocks of {zone} skip or repeat {quoted(text)}; add its offset, or pass one as --timezone",
            field=field,
        )
    return in_utc(field, time)


def _match_format(text: str) -> re.Match[str] | None:
    tidy = " ".join(text.lower().split())
    return next((match for pattern in _FORMATS if (match := pattern.fullmatch(tidy))), None)


def _from_match(match: re.Match[str], zone: tzinfo, order: DateOrder) -> datetime:
    if "first" in match.re.groupindex:
        day, month = match.group("first", "next") if order == "dmy" else match.group("next", "first")
    else:
        day, month = match.group("day", "month")
    year = int(match["year"])
    if len(match["year"]) == 2:
        year += 2000 if year < 69 else 1900
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    microsecond = int((match["fraction"] or "")[:6].ljust(6, "0"))
    zone = fixed_zone(match) if match["offset"] else zone
    return datetime(year, _month(month), int(day), hour, minute, second, microsecond, zone)


def _month(word: str) -> int:
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(word):
            return number
    if not word.isdigit():
        raise ValueError(f"{word} is not a month in English")
    return int(word)
