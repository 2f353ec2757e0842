"""Comparing this node's clock with the database's.

An entry's time never goes back, so one append from a node that is a year ahead would misdate every entry
for a year. A node that is behind would date a revoke before it happened.
"""

import time
from datetime import UTC, datetime

from msgspec import Struct

from ledger.model.errors import Unavailable

MAX_SKEW_SECONDS = 60.0


class DatabaseClock(Struct, frozen=True):
    """The time that the database gave at some moment between two others, which are on the monotonic clock."""

    told: datetime
    asked_at: float
    answered_at: float

    def skew_seconds(self) -> float:
        """How far this node is ahead of the database, or if negative behind it."""
        return self._now_and_skew()[1]

    def checked_now(self) -> datetime:
        """Return this node's time. Raises `Unavailable` if that is far from the database's."""
        now, skew = self._now_and_skew()
        if abs(skew) > MAX_SKEW_SECONDS:
            relation = "ahead of" if skew > 0 else "behind"
            raise Unavailable(
                f"this node's clock is {abs(skew):,.0f} s {relation} the database's, and the limit is "
                f"{MAX_SKEW_SECONDS:g} s. It appends nothing until the wrong one has been set right"
            )
        return now

    def _now_and_skew(self) -> tuple[datetime, float]:
        """Find the least skew that is certain, so that a slow query or a busy node is not taken for one."""
        before = time.monotonic()
        now = datetime.now(UTC)
        since_told = (now - self.told).total_seconds()
        least = since_told - (time.monotonic() - self.asked_at)
        most = since_told - (before - self.answered_at)
        return now, min(max(0.0, least), most)
