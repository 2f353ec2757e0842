"""The past, as a `View` over the temporal tables that loads what a question reads.

A question is a pure function of a view, and cannot await. So it is run; each lookup that is not
loaded answers "nothing" and is noted; what was noted is loaded in one batch; and it is run again.
Only a run that missed nothing counts, and that run has seen exactly what the state once held.
"""

import time
from abc import ABC, abstractmethod
from collections import OrderedDict, defaultdict
from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from datetime import datetime
from functools import partial
from itertools import chain, islice
from types import MappingProxyType
from typing import Any, TypeVar

from ledger.model import work
from ledger.model.facts import WHOLE, Lookup, Node, Row, View
from ledger.model.state import READS_PER_PAUSE
from ledger.store.database import Connection
from ledger.turns import in_turns, next_turn, paced, paced_sort, pause
from projections.builtin.acl import AclProjection
from projections.engine import builds
from projections.engine.builds import ProjectionBuild, ServedTables
from projections.read import lookups
from projections.read.facts import require_loadable
from projections.read.lookups import Wanted

PREFETCHED_KEYS = 2000  # A round loads this many keys ahead, or as many as are loaded if that is more.
MAX_PREFETCHED_KEYS = 50_000
MAX_CACHED_FACTS = 200_000
CACHE_SECONDS = 30.0

_T = TypeVar("_T")
_Loaded = defaultdict[Lookup, dict[str, Any]]
_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Past:
    """Answers questions about the past. What was loaded is cached a short while, for the next page."""

    def __init__(self, tables: ServedTables) -> None:
        self.tables = tables
        self._views: OrderedDict[tuple[str, int], _PositionView] = OrderedDict()
        self._cached_facts = 0
        self._forgotten_at = 0.0

    async def ask(
        self, ledger: str, position: int, sits_in_owner: bool, question: Callable[[View], _T]
    ) -> _T:
        """The answer just after `position`. Raises `Unavailable` if the projection does not get there."""
        self._evict()
        view = self._views.get((ledger, position)) or _PositionView(
            self.tables, ledger, position, sits_in_owner
        )
        own = copy(view)  # It shares what is loaded, and notes for itself what it misses.
        own.facts = 0
        try:
            answer = await own.ask(question)
        finally:
            view.facts += own.facts
            if view.facts > MAX_CACHED_FACTS and self._views.get((ledger, position)) is view:
                del self._views[ledger, position]
                self._cached_facts -= view.counted
                view.counted = 0
        if view.made_at > self._forgotten_at and self._views.setdefault((ledger, position), view) is view:
            self._cached_facts += view.facts - view.counted
            view.counted = view.facts
            self._evict()
        return answer

    async def answers(
        self,
        ledger: str,
        first: int,
        last: int,
        sits_in_owner: bool,
        questions: Sequence[Callable[[View], _T]],
    ) -> AsyncGenerator[tuple[int, int, _T], None]:
        """Each question's answer at `first`, and at each position up to `last` at which what it read changed.

        In between, the answer stays the same. It comes after the question's index and the position.
        Every question goes on until it misses something, and then all that they missed is loaded together.
        So each key's whole history is loaded once, and many questions take few more rounds than one.
        """
        loaded: _Loaded = defaultdict(dict)
        views = {
            index: TimelineView(self.tables, ledger, first, last, sits_in_owner, loaded)
            for index in range(len(questions))
        }
        while views:
            wanted: Wanted = {}
            for index, view in list(views.items()):
                run = partial(view.run, questions[index], wanted)
                while view.position <= last and (answer := await in_turns(run)) is not None:
                    yield index, view.position, answer[0]
                    view.position = view.next_change
                    await next_turn()
                if view.position > last:
                    del views[index]
            if views:
                await min(views.values(), key=lambda view: view.position).load(wanted)

    def forget(self) -> None:
        """Drop all that has been loaded, and what questions under way are loading."""
        self._forgotten_at = time.monotonic()
        self._views.clear()
        self._cached_facts = 0

    def _evict(self) -> None:
        while self._views:
            oldest = next(iter(self._views.values()))
            if self._cached_facts <= MAX_CACHED_FACTS and time.monotonic() - oldest.made_at < CACHE_SECONDS:
                return
            self._views.popitem(last=False)
            self._cached_facts -= oldest.counted
            oldest.counted = 0  # A question that is still at work on it will put it back.


class _LazyView(ABC):
    """A view that loads what a question misses, and runs the question again.

    A key is loaded whole or not at all, so several views can share what is loaded. A run takes turns with
    other requests, and a view has one run at a time.
    """

    def __init__(
        self, tables: ServedTables, ledger: str, position: int, last: int, sits_in_owner: bool
    ) -> None:
        self.position = position
        self.sits_in_owner = sits_in_owner
        self.facts = 1
        self._tables = tables
        self._ledger = ledger
        self._last = last
        self._loaded: _Loaded = defaultdict(dict)
        self._missed: Wanted = {}
        self._reads = 0

    def node(self, id: str, /) -> Node | None:
        return self._get("node", id).get(id)

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        return self._get("rows", resource)

    def version(self, id: str, /) -> int:
        return int(self._get("version", id).get(id, 0))

    def children(self, parent: str, /) -> Collection[str]:
        return self._get("children", parent)

    def owned(self, owner: str, /) -> Collection[str]:
        return self._get("owned", owner)

    def granted(self, principal: str, /) -> Collection[str]:
        return self._get("granted", principal)

    def groups(self, member: str, /) -> Mapping[str, int]:
        return self._get("groups", member)

    def members(self, group: str, /) -> Mapping[str, int]:
        return self._get("members", group)

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        return self._get("member_deadlines", group)

    def carriers(self, key: str, /) -> Collection[str]:
        """As `State.carriers`, for folding a disturbed stretch on this view."""
        position, _, principal = key.partition(" ")
        grant = int(position)
        ids = () if grant > self.position else self.granted(principal)
        return {id for id in ids if (row := self.rows(id).get(principal)) and grant in row.grants()}

    def users(self) -> Collection[str]:
        return self._get("users", WHOLE)

    def resources(self) -> Iterable[str]:
        return self._get("resources", WHOLE)

    def tick(self) -> None:
        """As `State.tick`."""
        self._reads += 1
        if not self._reads % READS_PER_PAUSE:
            if self._reads > work.MAX_READS_PER_QUESTION:
                raise work.too_many_reads(work.MAX_READS_PER_QUESTION)
            pause()

    async def ask(self, question: Callable[[View], _T]) -> _T:
        while True:
            wanted: Wanted = {}
            self._reads = 0
            if (answer := await in_turns(partial(self.run, question, wanted))) is not None:
                return answer[0]
            await self.load(wanted)

    def run(self, question: Callable[[View], _T], wanted: Wanted) -> tuple[_T] | None:
        """Run a question once. Return its answer in a tuple, or else add what it missed to `wanted`."""
        missed = self._begin_run()
        try:
            answer = question(self)
            if not missed:
                return (answer,)
        except Exception:
            if not missed:
                raise
        for lookup, keys in missed.items():
            wanted.setdefault(lookup, set()).update(paced(keys))
        return None

    def _begin_run(self) -> Wanted:
        self._missed = {}
        return self._missed

    def _miss(self, lookup: Lookup, key: str) -> Mapping[str, Any]:
        self._missed.setdefault(lookup, set()).add(key)
        return _NOTHING

    async def load(self, missed: Wanted) -> None:
        snapshot = builds.read_snapshot(self._tables, self._ledger, AclProjection.name, self._last)
        async with snapshot as (connection, build):
            most = min(max(PREFETCHED_KEYS, sum(map(len, self._loaded.values()))), MAX_PREFETCHED_KEYS)
            near = await lookups.with_neighbours(
                connection, build, self.position, self.sits_in_owner, missed, most
            )
            for lookup in missed | near:
                loaded = self._loaded[lookup]
                keys = chain(missed.get(lookup, ()), near.get(lookup, ()))
                while some := set(islice(keys, lookups.KEYS_AT_ONCE)):
                    if new := [key for key in some if key not in loaded]:
                        await self._read(connection, build, lookup, new)
                        require_loadable(self.facts)

    @abstractmethod
    def _get(self, lookup: Lookup, key: str) -> Mapping[str, Any]: ...

    @abstractmethod
    async def _read(
        self, connection: Connection, build: ProjectionBuild, lookup: Lookup, keys: list[str]
    ) -> None: ...


class _PositionView(_LazyView):
    """The view at one position."""

    def __init__(self, tables: ServedTables, ledger: str, position: int, sits_in_owner: bool) -> None:
        super().__init__(tables, ledger, position, position, sits_in_owner)
        self.made_at = time.monotonic()
        self.counted = 0

    def _get(self, lookup: Lookup, key: str) -> Mapping[str, Any]:
        self.tick()
        found: Mapping[str, Any] | None = self._loaded[lookup].get(key)
        return self._miss(lookup, key) if found is None else found

    async def _read(
        self, connection: Connection, build: ProjectionBuild, lookup: Lookup, keys: list[str]
    ) -> None:
        found = await lookups.read_at(connection, build, lookup, keys, self.position)
        self._loaded[lookup].update((key, found.get(key, _NOTHING)) for key in keys)
        self.facts += len(keys) + sum(map(len, found.values()))


class TimelineView(_LazyView):
    """A view whose position moves forwards. For each key it has the items so far, and changes to come.

    Several may share the changes that are `loaded`, if it is always the one farthest back that loads.
    """

    next_change = 0  # The first position at which anything that the last run read changes.

    def __init__(
        self,
        tables: ServedTables,
        ledger: str,
        position: int,
        last: int,
        sits_in_owner: bool,
        loaded: _Loaded,
    ) -> None:
        super().__init__(tables, ledger, position, last, sits_in_owner)
        self._loaded = loaded
        self._unfolding: _Loaded = defaultdict(dict)

    def _begin_run(self) -> Wanted:
        self.next_change = self._last + 1
        return super()._begin_run()

    def _get(self, lookup: Lookup, key: str) -> Mapping[str, Any]:
        self.tick()
        if (found := self._unfolding[lookup].get(key)) is None:
            if (changes := self._loaded[lookup].get(key)) is None:
                return self._miss(lookup, key)
            found = self._unfolding[lookup][key] = {}, list(changes)
        items: dict[str, Any]
        items, coming = found
        while coming and coming[-1][0] <= self.position:
            self.tick()
            _, begins, item, value = coming.pop()
            if begins:
                items[item] = value
            else:
                del items[item]
        if coming and coming[-1][0] < self.next_change:
            self.next_change = coming[-1][0]
        return items

    async def _read(
        self, connection: Connection, build: ProjectionBuild, lookup: Lookup, keys: list[str]
    ) -> None:
        periods = await lookups.read_between(connection, build, lookup, keys, self.position, self._last)

        def by_key() -> dict[str, list[tuple[int, bool, str, Any]]]:
            coming: dict[str, list[tuple[int, bool, str, Any]]] = {key: [] for key in keys}
            for period in periods:
                self.facts += 1
                coming[period.key].append((period.since, True, period.item, period.value))
                if period.until is not None:
                    coming[period.key].append((period.until, False, period.item, None))
            return {key: paced_sort(changes)[::-1] for key, changes in paced(coming.items())}

        self._loaded[lookup].update(await in_turns(by_key))
        self.facts += len(keys)
