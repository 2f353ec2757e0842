"""The geometry of the charts. Lengths are in per cent, so a chart stretches and its text does not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from ledger.console.moments import day, minute
from ledger.model.points import BEFORE_ALL
from ledger.wire.history import Bucket, TimeStep

MAX_BARS = 130
MAX_TICKS = 8

_HOUR = timedelta(hours=1)
_DAY = timedelta(days=1)
_MONTH = 30.44 * _DAY
_YEAR = 365.25 * _DAY
_LENGTHS: dict[TimeStep, timedelta] = {
    "hour": _HOUR,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": _MONTH,
    "year": _YEAR,
}
_TICK_SECONDS = (1, 5, 15, 60, 300, 900, *(3600 * hours for hours in (1, 3, 6, 24, 48, 7 * 24, 14 * 24)))
_TICK_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 6000)
_THINNEST_PERCENT = 0.35
_LOWEST_PERCENT = 2.0  # One flagged event among thousands still shows.


@dataclass(frozen=True)
class Axis:
    start: datetime
    end: datetime

    def x(self, time: datetime) -> float:
        share = (time - self.start) / max(self.end - self.start, timedelta(microseconds=1))
        return round(100 * min(max(share, 0), 1), 2)

    def extent(self, start: datetime, end: datetime | None) -> tuple[float, float]:
        """Return the left edge and the width of a period, which is never too thin to see."""
        left = min(self.x(start), 100 - _THINNEST_PERCENT)
        return left, round(max((100 if end is None else self.x(end)) - left, _THINNEST_PERCENT), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Round times with their labels, but none so near the right edge that its label would be cut."""
        ticks = [(self.x(time), label) for time, label in self._round_times() if time >= self.start]
        return [(x, label) for x, label in ticks if x < 93]

    def _round_times(self) -> Iterator[tuple[datetime, str]]:
        least = (self.end - self.start) / MAX_TICKS
        if seconds := next((each for each in _TICK_SECONDS if each >= least.total_seconds()), None):
            first = math.ceil(self.start.timestamp() / seconds) * seconds
            for stamp in range(first, int(self.end.timestamp()), seconds):
                time = datetime.fromtimestamp(stamp, UTC)
                clock = f"{time:%H:%M:%S}" if seconds < 60 else f"{time:%H:%M}"
                yield time, clock if stamp % 86_400 else f"{time.day} {time:%b}"
            return
        months = next(each for each in _TICK_MONTHS if each * _MONTH >= least)
        first = -(-(12 * self.start.year) // months) * months
        for number in range(first, 12 * self.end.year + self.end.month, months):
            time = datetime(number // 12, number % 12 + 1, 1, tzinfo=UTC)
            yield time, f"{time:%b}" if time.month > 1 else str(time.year)


class Bar(NamedTuple):
    """One bar of the activity chart.

    `blocks` has the outcome, the top and the height of each part.
    """

    bucket: Bucket
    label: str
    last: datetime
    x: float
    width: float
    blocks: list[tuple[str, float, float]]

    @property
    def trouble(self) -> str:
        return "flagged" if self.bucket.flagged else "refused" if self.bucket.refused else ""


class Chart(NamedTuple):
    step: TimeStep
    axis: Axis
    top: int
    bars: list[Bar]


def step_for(length: timedelta) -> TimeStep:
    return next((step for step, each in _LENGTHS.items() if length / each <= MAX_BARS), "year")


def is_finer(step: TimeStep, other: TimeStep) -> bool:
    return _LENGTHS[step] < _LENGTHS[other]


def activity_chart(step: TimeStep, buckets: Sequence[Bucket], end: datetime) -> Chart:
    """Lay out the bars of the activity chart.

    A young ledger gets a dozen steps all the same, so that its one bar is not as wide as the page.
    """
    last = max(end, _after(step, buckets[-1].start))
    axis = Axis(min(buckets[0].start, last - min(12 * _LENGTHS[step], last - BEFORE_ALL)), last)
    top = _rounded_up(max(each.applied + each.flagged + each.refused for each in buckets))
    bars = []
    for bucket in buckets:
        stop = _after(step, bucket.start)
        blocks = []
        y = 100.0
        for outcome in ("applied", "flagged", "refused"):
            if count := getattr(bucket, outcome):
                height = max(100 * count / top, _LOWEST_PERCENT)
                y -= height
                blocks.append((outcome, round(y, 2), round(height, 2)))
        label = _label(step, bucket.start)
        x, width = axis.extent(bucket.start, stop)
        bars.append(Bar(bucket, label, last=stop - timedelta.resolution, x=x, width=width, blocks=blocks))
    return Chart(step, axis, top, bars)


def _after(step: TimeStep, start: datetime) -> datetime:
    if step == "year":
        return start.replace(year=start.year + 1)
    return (start + 31 * _DAY).replace(day=1) if step == "month" else start + _LENGTHS[step]


def _label(step: TimeStep, start: datetime) -> str:
    labels = {"hour": minute(start), "week": f"Week of {day(start)}", "month": f"{start:%B} {start.year}"}
    return str(start.year) if step == "year" else labels.get(step, day(start))


def _rounded_up(count: int) -> int:
    """Choose the top of the scale: a round number, whose half is whole."""
    power: int = 10 ** int(math.log10(max(count, 1)))
    tops = (tenths * power // 10 for tenths in (10, 15, 20, 30, 40, 60, 80, 100))
    return next(top for top in tops if top >= count and top % 2 == 0)
