"""A log's entries in the place of a node, so that the queries which only read views run on a mirror."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any, TypeVar, cast

from msgspec.structs import replace

from ledger.disk.scratch_state import ScratchState
from ledger.disk.spill import in_batches
from ledger.model.changes import Change
from ledger.model.edit import Edit
from ledger.model.entries import Entry, decode_entry, time_of
from ledger.model.errors import Invalid
from ledger.model.events import RightAdded
from ledger.model.facts import View
from ledger.model.fold import fold
from ledger.model.points import AFTER_ALL, parse_point
from ledger.model.state import State
from ledger.rules import rules_of
from ledger.service.access.tokens import OPERATOR
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.timeline.offline import SPOOLED_AT_ONCE, Log, what_happened
from ledger.timeline.scratch import Scratch
from ledger.timeline.spool import Spool
from ledger.timeline.steps import restate
from projections.engine.replay import entries_up_to, replay

_T = TypeVar("_T")

# An entry with its verdict, what it changed, and the state just after it.
Moment = tuple[Entry, Sequence[Change], View]


class _NoNode:
    """All that those queries use of a service and of a live ledger."""

    name = ""
    db = None

    def __init__(self, log: Log) -> None:
        self._log = log
        self.state = replay(map(decode_entry, islice(log(), 1)))
        assert self.state.origin is not None
        entries = (decode_entry(data) for data in log() if b'"type":"right.added"' in data)
        rights = tuple((each.position, each.event) for each in entries if isinstance(each.event, RightAdded))
        self.state.origin = replace(self.state.origin, added_rights=rights)
        self.settings = self.state.origin.settings
        self.rules = rules_of(self.state.origin)

    def admit(self, *_: object) -> None:
        """Whoever holds the log may read it."""

    async def read_entries(self, _: object, positions: Collection[int]) -> dict[int, bytes]:
        log = islice(self._log(), max(positions, default=0) + 1)
        return {position: data for position, data in enumerate(log) if position in positions}


class ReplayedContext(QueryContext):
    """Answers by a log's entries up to `known_at`. As on a node, rights that were added later count."""

    def __init__(self, log: Log, known_at: int) -> None:
        node = cast(Any, _NoNode(log))
        super().__init__(node, OPERATOR, node, known_at)
        self._log: Log = lambda: islice(log(), known_at + 1)
        self._views: dict[Pin, View] = {}

    def last_known(self) -> int:
        assert self.known_at is not None
        return self.known_at

    async def viewpoint(self, at: At, field: str = "at") -> Viewpoint:
        if isinstance(at, Viewpoint):
            return at
        point = parse_point(field, at) if isinstance(at, str) else AFTER_ALL if at is None else at
        if not isinstance(point, int):
            return await self.pinned(Pin(self.last_known(), point))
        if point > self.last_known():
            raise Invalid(f"position {point} lies beyond known_at, which is {self.known_at}", field=field)
        return Viewpoint(point)

    async def pinned(self, pin: Pin) -> Viewpoint:
        return Viewpoint(pin.position, pin.time, 0 if pin.time is None else pin.position)

    async def ask(self, at: Viewpoint, question: Callable[[View], _T]) -> _T:
        if at.pin not in self._views:
            self._views[at.pin] = (
                replay(entries_up_to(self._log(), at.position))
                if at.time is None
                else what_happened(self._log, at.time).state
            )
        return question(self._views[at.pin])

    def entries(self) -> Iterator[Entry]:
        return map(decode_entry, self._log())

    def as_logged(self) -> Iterator[Moment]:
        """Go through the entries in order of arrival."""
        state = ScratchState()
        for entry in self.entries():
            yield entry, fold(state, entry), state

    def as_happened(self) -> Iterator[Moment]:
        """Go through the entries as the log has them, but through each disturbed stretch in order of time."""
        stretches = list(replay(self.entries()).head.disorder.stretches)
        state = ScratchState()
        log = iter(self._log())
        for data in log:
            entry = decode_entry(data)
            is_disturbed = (
                stretches
                and entry.position > 0
                and (entry.position >= stretches[0].first or time_of(entry) > stretches[0].since)
            )
            if is_disturbed:
                last = stretches.pop(0).end or self.last_known()
                stretch = chain([data], islice(log, last - entry.position))
                yield from self._in_order_of_time(state, stretch)
            else:
                yield entry, fold(state, entry), state

    def _in_order_of_time(self, state: State, stretch: Iterator[bytes]) -> Iterator[Moment]:
        """Judge a stretch again, and then leave the state as the log has it after the stretch."""
        base = state.head.position
        changes: list[Change] = []
        with closing(Scratch()) as scratch:
            spool = Spool(scratch, base)
            for some in in_batches(stretch, SPOOLED_AT_ONCE):
                spool.add(some)
            for step in chain.from_iterable(spool.in_order()):
                edit = Edit(state, step.position)
                yield restate(edit, self.ledger.rules, step), edit.changes, state
                changes += edit.changes
        state.undo(changes)
        for data in islice(self._log(), base + 1, spool.last + 1):
            fold(state, decode_entry(data))
