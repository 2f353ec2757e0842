"""Questions too long to ask in one go. They are cut into short runs, between which the node serves others."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from ledger.model.facts import View
from ledger.model.tree import contents, lineage
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.viewpoint import Viewpoint

RUN_SECONDS = 0.01
RUN_ITEMS = 1000  # Also the most that one round of loading the past is asked for.
SORTED_AT_ONCE = 50_000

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
        await asyncio.sleep(0)
        return await self.context.ask(self.at, lambda view: question(transform(view) if transform else view))

    async def each(
        self, items: Sequence[_Item], make_answerer: Callable[[View], Callable[[_Item], _T]]
    ) -> list[_T]:
        """Answer each item. `make_answerer` is called once a run, so a run's items can share work."""

        def run(view: View) -> list[_T]:
            deadline = time.monotonic() + RUN_SECONDS
            answer = make_answerer(view)
            found = []
            for item in items[len(answers) : len(answers) + RUN_ITEMS]:
                found.append(answer(item))
                if time.monotonic() > deadline:
                    break
            return found

        answers: list[_T] = []
        while len(answers) < len(items):
            answers += await self.ask(run)
        return answers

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
            onward = await self.map(lambda view, id: tuple(step(view, id)), layer)
            edges = ((tail, head) for tail, heads in zip(layer, onward, strict=True) for head in heads)
            layer = []
            async for some in in_chunks(edges):
                for tail, head in some:
                    if head not in reached:
                        reached[head] = []
                        layer.append(head)
                    reached[head].append(tail)
        return reached

    async def everything(self, under: str | None) -> Collection[str]:
        """Every resource, or `under` and all below it, where principals may be too."""
        if under is None:
            return await self.ask(lambda view: list(view.resources()))
        return await self.walk([under] if await self.exists(under) else [], contents)

    async def within(self, under: str | None, ids: Collection[str]) -> Collection[str]:
        """Those of `ids` that are `under` or lie below it. A few are followed up; for more it walks down."""
        if under is None:
            return ids
        if len(ids) > RUN_ITEMS:
            return [id async for some in in_chunks(await self.everything(under)) for id in some if id in ids]
        inside = await self.map(lambda view, id: any(n.id == under for n in lineage(view, id)), list(ids))
        return [id for id, is_inside in zip(ids, inside, strict=True) if is_inside]

    async def exists(self, id: str) -> bool:
        return await self.ask(lambda view: view.node(id) is not None)


async def in_chunks(items: Iterable[_Item], size: int = RUN_ITEMS) -> AsyncIterator[list[_Item]]:
    """The items, some at a time. Other tasks get a turn after each full list."""
    rest = iter(items)
    while some := list(islice(rest, size)):
        yield some
        if len(some) == size:
            await asyncio.sleep(0)


async def in_order(ids: Iterable[str]) -> list[str]:
    """Sort ids and drop repeats, in runs. The last sort has only to merge what is sorted already."""
    merged = sorted([id async for some in in_chunks(ids, SORTED_AT_ONCE) for id in sorted(some)])
    return list(dict.fromkeys(merged))
