"""The point of a ledger's history from which a question is answered."""

from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple, TypeVar

from msgspec import Struct

from ledger.model.events import Position, Time
from ledger.wire.questions import Dated

_Answer = TypeVar("_Answer", bound=Dated)


class Pin(NamedTuple):
    """All that it takes to find a viewpoint again: its position, or its `known_at` and its time."""

    position: Position
    time: Time | None = None


class Viewpoint(Struct, frozen=True):
    """The state just after a position, or what had happened by a `time`, by the entries up to `known_at`.

    For a time, `position` is where the log stood then by order of arrival. That is the state asked about
    unless the time lies in a disturbed stretch.
    """

    position: int
    time: datetime | None = None
    known_at: int = 0
    restated: bool = False
    pending: bool = False
    # In a disturbed stretch alone: whether the entry at a position had happened by then.
    had_happened: Callable[[int], bool] | None = None
    # The `time` again, if the entries up to `known_at` may lack an end that was due by then.
    expired_by: datetime | None = None

    @property
    def is_disturbed(self) -> bool:
        return self.had_happened is not None

    @property
    def pin(self) -> Pin:
        return Pin(self.position) if self.time is None else Pin(self.known_at, self.time)

    def includes(self, position: int) -> bool:
        """Whether the entry at this position lies in the viewpoint's past."""
        return position <= self.position if self.had_happened is None else self.had_happened(position)

    def mark(self, answer: _Answer) -> _Answer:
        """Have an answer say what it rests on."""
        if self.time is not None:
            answer.known_at = self.known_at
            answer.restated |= self.restated
        elif self.pending:
            answer.pending = True
        return answer
