"""Questions too long to ask in one go. They are cut into short runs, between which the node serves others."""

import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import TypeVar

from ledger.disk.spill import in_batches
from ledger.model.errors import TooLarge
from ledger.model.facts import View
from ledger.model.tree import contents, lineage
from ledger.model.work import listed, require_listable
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.viewpoint import Viewpoint
from ledger.turns import in_turns, next_turn, paced, paced_sort

RUN_SECONDS = 0.2  # A run takes turns with other requests. It ends so that its answers can be used.
RUN_ITEMS = 1000  # Also the most that one round of loading the past is asked for.

_Item = TypeVar("_Item")
_T = TypeVar("_T")


@dataclass(frozen=True)
class ChunkedReader:
    """Reads a ledger at one viewpoint, in short runs. `transform` may lay changes over each view."""

    context: QueryContext
    at: Viewpoint
    transform: Callable[[View], View] | None = None

    @property
    def position(self) -> int:
        return self.at.position

    async def ask(self, question: Callable[[View], _T]) -> _T:
        """Give other tasks a turn, and then put one question."""
        transform = self.transform
        await next_turn()
        return await self.context.ask(self.at, lambda view: question(transform(view) if transform else view))

    async def each(
        self, items: Sequence[_Item], make_answerer: Callable[[View], Callable[[_Item], _T]]
    ) -> list[_T]:
        """Answer each item. `make_answerer` is called once a run, so a run's items can share work."""
        answers: list[_T] = []
        while some := items[len(answers) : len(answers) + RUN_ITEMS]:
            answers += await self.run(some, make_answerer)
        return answers

    async def run(
        self, items: Sequence[_Item], make_answerer: Callable[[View], Callable[[_Item], _T]]
    ) -> list[_T]:
        """Answer the first item, and as many more as one run has time for."""

        def run(view: View) -> list[_T]:
            deadline = time.monotonic() + RUN_SECONDS
            answer = make_answerer(view)
            found = []
            for item in paced(items, 8):
                found.append(answer(item))
                if time.monotonic() > deadline:
                    break
            return found

        return await self.ask(run) if items else []

    async def runs(
        self, question: Callable[[View, _Item], _T], items: Sequence[_Item]
    ) -> AsyncIterator[list[tuple[_Item, _T]]]:
        """As `map`, a run at a time and each answer after its item, for answers that may each be large."""
        start = 0
        while some := items[start : start + RUN_ITEMS]:
            answers = await self.run(some, lambda view: partial(question, view))
            start += len(answers)
            yield list(zip(some, answers, strict=False))

    async def map(self, question: Callable[[View, _Item], _T], items: Sequence[_Item]) -> list[_T]:
        """Put the same question about each item."""
        return await self.each(items, lambda view: partial(question, view))

    async def walk(
        self, starts: Iterable[str], step: Callable[[View, str], Iterable[str]]
    ) -> dict[str, list[str]]:
        """All that the steps reach, with the starts. Each has a list of those that lead straight to it."""
        reached: dict[str, list[str]] = {id: [] async for some in in_chunks(starts) for id in some}
        layer = list(reached)
        while layer:
            tails, layer = layer, []
            async for onward in self.runs(lambda view, id: tuple(listed(step(view, id))), tails):
                async for some in in_chunks((tail, head) for tail, heads in onward for head in heads):
                    for tail, head in some:
                        if head not in reached:
                            reached[head] = []
                            layer.append(head)
                        reached[head].append(tail)
                    require_listable(len(reached))
        return reached

    async def everything(self, under: str | None) -> Collection[str]:
        """Every resource, or `under` and all below it, where principals may be too."""
        if under is None:
            return await self.ask(lambda view: listed(view.resources()))
        return await self.walk([under] if await self.exists(under) else [], contents)

    async def within(self, under: str | None, ids: Collection[str]) -> Collection[str]:
        """Those of `ids` that are `under` or lie below it. A few are followed up; for more it walks down."""
        if under is None:
            return ids
        if len(ids) > RUN_ITEMS:
            with suppress(TooLarge):
                below = await self.everything(under)
                return [id async for some in in_chunks(below) for id in some if id in ids]
        inside = await self.map(lambda view, id: any(n.id == under for n in lineage(view, id)), list(ids))
        return [id for id, is_inside in zip(ids, inside, strict=True) if is_inside]

    async def exists(self, id: str) -> bool:
        return await self.ask(lambda view: view.node(id) is not None)


async def in_chunks(items: Iterable[_Item], size: int = RUN_ITEMS) -> AsyncIterator[list[_Item]]:
    """The items, some at a time. Other tasks get a turn after each full list."""
    for some in in_batches(items, size):
        yield some
        if len(some) == size:
            await next_turn()


async def in_order(ids: Iterable[str]) -> list[str]:
    """Sort ids and drop repeats, in turns with other requests."""
    return await in_turns(lambda: [id for id, _ in groupby(paced(paced_sort(ids)))])
