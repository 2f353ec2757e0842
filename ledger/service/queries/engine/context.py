"""One caller's read of one ledger, at any position."""

from collections.abc import Callable
from typing import Any, TypeVar

from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.points import parse_point
from ledger.service.access.tokens import Caller
from ledger.service.access.visibility import Visibility
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine.paging import Pager
from ledger.service.service import Service
from projections.read import times

_T = TypeVar("_T")


class QueryContext:
    """Who asks, about which ledger, and what they may see of it."""

    def __init__(self, service: Service, caller: Caller, ledger: LiveLedger) -> None:
        self.service = service
        self.caller = caller
        self.ledger = ledger
        self.visibility = Visibility(caller, ledger)

    async def position(self, at: str | int | None, field: str = "at") -> int:
        """The position that `at` means: by default the last."""
        head = self.ledger.state.head
        if at is None:
            return head.position
        point = parse_point(field, at)
        if isinstance(point, int):
            if point > head.position:
                raise Invalid(
                    f"position {point} has not been reached; the last is {head.position}", field=field
                )
            return point
        if point >= head.effective_at:
            return head.changed
        return await times.position_at(self.service.history_db, self.ledger.name, point, head.changed)

    async def position_of_list(self, pager: Pager[Any], at: str | int | None) -> int:
        """The position of a paged list. The first page picks it, and its cursor carries it on."""
        if pager.position is None:
            return await self.position(at)
        return await self.position(pager.position, "cursor")

    async def ask(self, position: int, question: Callable[[View], _T]) -> _T:
        """Put a question to the ledger as it was just after this position.

        If nothing has changed since, memory answers, and no projection is waited for. Otherwise the
        question may be run several times, so it must have no side effect.
        """
        state = self.ledger.state
        if position >= state.head.changed:
            return question(state)
        return await self.service.past.ask(self.ledger.name, position, state.sits_in_owner, question)
