"""Stepping through a stretch of the log. What is loaded for one entry serves the rest."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

from ledger.model.facts import View
from ledger.model.names import is_named_principal
from ledger.service.alerting.gains import Transition
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.viewpoint import Viewpoint
from projections.read.delta import Delta, deltas_of_entries
from projections.read.past import TimelineView

MAX_PREFETCHED_IDS = 4000

_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class _SteppingReader(ChunkedReader):
    view: TimelineView

    async def ask(self, question: Callable[[View], _T]) -> _T:
        await asyncio.sleep(0)
        self.view.position = self.position
        return await self.view.ask(question)


class Transitions:
    """What each entry after the position `first`, and up to `last`, did. Ask in the order of the log."""

    def __init__(self, context: QueryContext, first: int, last: int, deltas: dict[int, Delta]) -> None:
        ledger = context.ledger
        tables = context.service.history_db
        self._context = context
        self._deltas = deltas
        view = partial(TimelineView, tables, ledger.name, first, last, ledger.state.sits_in_owner)
        self._before = view(defaultdict(dict))
        self._after = view(defaultdict(dict))

    @classmethod
    async def load(cls, context: QueryContext, first: int, last: int) -> Self:
        """Read what the entries changed, and in one round most of what will be asked about that."""
        deltas = await deltas_of_entries(context.service.history_db, context.ledger.name, first, last)
        ids = set[str]()
        for delta in deltas.values():
            if len(ids) + len(delta.after) + len(delta.links) <= MAX_PREFETCHED_IDS:
                ids.update(delta.after, *delta.links)

        def touch(view: View) -> None:
            for id in ids:
                for lookup in (view.node, view.rows, view.owned if view.sits_in_owner else view.children):
                    lookup(id)
                if is_named_principal(id):
                    view.groups(id)

        loaded = cls(context, first, last, deltas)
        for view in (loaded._before, loaded._after):
            await view.ask(touch)
        return loaded

    def at(self, position: int) -> Transition | None:
        """What the entry at this position did, or None if it changed no fact."""
        if (delta := self._deltas.get(position)) is None:
            return None
        before = _SteppingReader(self._context, Viewpoint(position - 1), view=self._before)
        after = _SteppingReader(self._context, Viewpoint(position), view=self._after)
        return Transition(before, after, delta)
