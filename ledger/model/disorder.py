"""Where a `record` ledger's order of arrival differs from the order in which things happened.

The fold keeps this up to date, so every reader of a log knows it without any rule.
"""

from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

MAX_NAMED_ENTRIES = 100


class Stretch(Struct, frozen=True, gc=False):
    """A period that late entries have disturbed. Outside such periods, the log is what happened."""

    since: datetime  # The earliest time that one of its late entries claims.
    first: int  # The position of the first of them.
    # The latest time in the log, and the position of the correction, when the present was put right.
    until: datetime | None = None
    end: int | None = None


class Disorder(Struct, frozen=True):
    """A ledger's disturbed stretches, oldest first, and the late entries that still await a correction."""

    stretches: tuple[Stretch, ...] = ()
    last_late: int = 0
    corrected_to: int = 0  # The `known_at` of the last correction.
    uncorrected: tuple[int, ...] = ()  # The first few late entries after that.

    @property
    def is_settled(self) -> bool:
        """Whether corrections account for every late entry."""
        return self.last_late <= self.corrected_to

    def with_late(self, position: int, time: datetime) -> "Disorder":
        """Add a late entry. Its stretch takes in every one that reaches past its time."""
        stretches = self.stretches
        if not stretches or stretches[-1].end is not None or time < stretches[-1].since:
            stretches = _merged(stretches, Stretch(time, position))
        named = self.uncorrected
        if len(named) < MAX_NAMED_ENTRIES:
            named += (position,)
        return Disorder(stretches, position, self.corrected_to, named)

    def with_correction(self, position: int, known_at: int, latest: datetime) -> "Disorder":
        """Add a correction. It ends the last stretch if no late entry came after `known_at`."""
        stretches = self.stretches
        if known_at < self.last_late:
            named = tuple(each for each in self.uncorrected if each > known_at)
            return Disorder(stretches, self.last_late, known_at, named or (self.last_late,))
        if stretches and stretches[-1].end is None:
            stretches = (*stretches[:-1], replace(stretches[-1], until=latest, end=position))
        return Disorder(stretches, self.last_late, known_at)


IN_ORDER = Disorder()


def _merged(stretches: tuple[Stretch, ...], new: Stretch) -> tuple[Stretch, ...]:
    count = len(stretches)
    while count and ((last := stretches[count - 1]).until is None or last.until > new.since):
        new = Stretch(min(last.since, new.since), last.first)
        count -= 1
    return (*stretches[:count], new)
