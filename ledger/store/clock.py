"""The time that deadlines and entries go by: the later of this node's clock and the database's.

The database tells its time with every look at the log's head, every lock and every roll call. In between it
is carried forward on the monotonic clock, which does not step. So a node that is behind lets nothing outlive
its deadline. Like the system's clock, this one is the same for the whole process.

An entry's time never goes back, so one append by a clock that is a year ahead would misdate every entry
for a year. Nothing is appended while the two clocks are far apart, since either may be the wrong one.
"""

import math
import time
from datetime import UTC, datetime
from typing import Self

from msgspec import Struct

from ledger.model.errors import Unavailable

MAX_SKEW_SECONDS = 60.0
UNIX_TIME = "pg_catalog.date_part('epoch', pg_catalog.clock_timestamp())"  # In SQL, what `follow` takes.

_offset = -math.inf  # The database's Unix time is at least the monotonic clock's plus this.
_reached = 0.0  # The latest Unix time at which the two clocks were found close together.


def now() -> datetime:
    """Return the later of this node's time and the database's."""
    own = datetime.now(UTC)
    carried = time.monotonic() + _offset
    return own if own.timestamp() >= carried else datetime.fromtimestamp(carried, UTC)


def latest() -> float:
    """Return the Unix time for tokens, which stands still if both clocks step back together.

    The end of a grant is logged, but nothing else would keep a token that has expired from coming back.
    """
    global _reached
    own = datetime.now(UTC).timestamp()
    carried = time.monotonic() + _offset
    found = max(own, carried, _reached)
    if abs(own - carried) <= MAX_SKEW_SECONDS:
        _reached = found
    return found


def follow(told: float, asked_at: float) -> None:
    """Take in the Unix time that the database has just told, to a query sent at a monotonic time.

    The quickest answer gives the best offset. It is kept until one shows that the database's clock went back.
    """
    global _offset
    least = told - time.monotonic()
    most = told - asked_at
    if not least <= _offset <= most:
        _offset = least
    latest()


class DatabaseClock(Struct, frozen=True):
    """The time that the database gave at some moment between two others, which are on the monotonic clock."""

    told: datetime
    asked_at: float
    answered_at: float

    @classmethod
    def just_told(cls, told: datetime, asked_at: float) -> Self:
        """Make the reading that has just arrived, and `follow` it."""
        follow(told.timestamp(), asked_at)
        return cls(told, asked_at, time.monotonic())

    def skew_seconds(self) -> float:
        """How far this node is ahead of the database, or if negative behind it."""
        return self._now_and_skew()[1]

    def checked_now(self) -> datetime:
        """Return `now`. Raises `Unavailable` if this node's clock is far from the database's."""
        later = now()
        own, skew = self._now_and_skew()
        if later > own:  # Perhaps by a reading that is newer than this one.
            skew = min(skew, (own - later).total_seconds())
        if abs(skew) > MAX_SKEW_SECONDS:
            relation = "ahead of" if skew > 0 else "behind"
            raise Unavailable(
                f"this node's clock is {abs(skew):,.0f} s {relation} the database's, and the limit is "
                f"{MAX_SKEW_SECONDS:g} s. It appends nothing until the wrong one has been set right"
            )
        return later

    def _now_and_skew(self) -> tuple[datetime, float]:
        """Find the least skew that is certain, so that a slow query or a busy node is not taken for one."""
        before = time.monotonic()
        own = datetime.now(UTC)
        since_told = (own - self.told).total_seconds()
        least = since_told - (time.monotonic() - self.asked_at)
        most = since_told - (before - self.answered_at)
        return own, min(max(0.0, least), most)
