"""One caller's read of one ledger, from any viewpoint."""

from collections.abc import Callable
from typing import Any, TypeVar

from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.points import AFTER_ALL, Point, parse_point
from ledger.model.validation import in_utc
from ledger.service import expiring
from ledger.service.access.tokens import Caller
from ledger.service.access.visibility import Visibility
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine.paging import Pager
from ledger.service.restating.timeline import Timeline
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.service.service import Service
from ledger.turns import in_turns

# What a question's `at` can be. None is the present.
At = str | Point | Viewpoint | None

_T = TypeVar("_T")


class QueryContext:
    """Who asks, about which ledger, and what they may see of it.

    `known_at` limits questions about a time to the entries up to that position.
    """

    def __init__(
        self, service: Service, caller: Caller, ledger: LiveLedger, known_at: int | None = None
    ) -> None:
        self.service = service
        self.caller = caller
        self.ledger = ledger
        self.visibility = Visibility(service, caller, ledger)
        self.known_at = known_at
        self._last_known = known_at

    @property
    def timeline(self) -> Timeline:
        return self.service.timeline(self.ledger)

    def knowing(self, known_at: int | None) -> "QueryContext":
        """The same read with another `known_at`."""
        reached = None if known_at is None else self._reached(known_at, "known_at")
        return QueryContext(self.service, self.caller, self.ledger, reached)

    def last_known(self) -> int:
        """The `known_at` of every answer about a time: by default the last position when first asked."""
        if self._last_known is None:
            self._last_known = self.ledger.state.head.position
        return self._reached(self._last_known, "known_at")

    async def end_due(self) -> None:
        """Have the log catch up with the clock, unless the question goes by earlier entries."""
        if self.known_at is None:
            await expiring.end_due(self.service, self.ledger)

    async def viewpoint(self, at: At, field: str = "at") -> Viewpoint:
        """Find what `at` means. With `known_at`, the present is all that had happened by those entries."""
        if at is None and self.known_at is None:
            if self.ledger.state.deadlines.ends:
                await self.end_due()
            return Viewpoint(self.ledger.state.head.position, pending=self.ledger.is_pending)
        if isinstance(at, Viewpoint):
            return at
        point = parse_point(field, at) if isinstance(at, str) else AFTER_ALL if at is None else at
        if not isinstance(point, int):
            return await self.timeline.viewpoint(point, self.last_known())
        if self.known_at is not None and point > self.last_known():
            raise Invalid(f"position {point} lies beyond known_at, which is {self.known_at}", field=field)
        return Viewpoint(self._reached(point, field))

    async def viewpoint_of_list(self, pager: Pager[Any], at: At) -> Viewpoint:
        """The viewpoint of a paged list. The first page picks it, and its cursor carries it on."""
        return await (self.viewpoint(at) if pager.pin is None else self.pinned(pager.pin))

    async def pinned(self, pin: Pin) -> Viewpoint:
        """The viewpoint that a cursor names."""
        position = self._reached(pin.position, "cursor")
        if pin.time is None:
            return Viewpoint(position)
        return await self.timeline.viewpoint(in_utc("cursor", pin.time), position)

    def last_of_list(self, pager: Pager[Any]) -> int:
        """The last position that a list of entries or of periods takes into account."""
        if pager.pin is None:
            return self.last_known()
        return self._reached(pager.pin.position, "cursor")

    def is_present(self, at: Viewpoint) -> bool:
        """Whether the state in memory is the one at this viewpoint."""
        is_last = at.position >= self.ledger.state.head.changed
        return is_last and at.had_happened is None and at.expired_by is None

    async def ask(self, at: Viewpoint, question: Callable[[View], _T]) -> _T:
        """Put a question to the ledger at a viewpoint.

        If nothing has changed since, the node's state answers, and no projection is waited for. Otherwise the
        question may be run several times, so it must have no side effect.
        """
        if self.is_present(at):
            return await self.ledger.ask(self.visibility.holding(question))
        return await self.timeline.ask(at, self.visibility.watching(question))

    async def in_turns(self, work: Callable[[], _T]) -> _T:
        """Do long work that reads no view, but may ask what the caller sees."""
        return await in_turns(self.visibility.holding(work))

    def _reached(self, position: int, field: str) -> int:
        if position > (last := self.ledger.state.head.position):
            raise Invalid(f"position {position} has not been reached; the last is {last}", field=field)
        return position
