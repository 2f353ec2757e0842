"""One disturbed stretch, read from the log and folded in order of time, as far as questions have needed."""

from collections.abc import Awaitable, Callable, Collection
from functools import partial
from typing import Any, TypeVar

from ledger.model.entries import decode_entry
from ledger.model.errors import TooLarge
from ledger.model.facts import View
from ledger.model.fold import fold_all
from ledger.model.state import State
from ledger.service.live_ledger import LiveLedger
from ledger.timeline.journal import Journal, Restated, ViewCache
from ledger.timeline.spool import Spool
from ledger.timeline.steps import FIRST, Key
from ledger.turns import in_turns, next_turn

READ_ENTRIES = 2048
SPOOLED_AT_ONCE = 256
MAX_BRANCHES = 8

_T = TypeVar("_T")


class FoldedStretch:
    """Its trunk has every entry read so far. An earlier `known_at` gets a branch where the two differ."""

    def __init__(
        self,
        ledger: LiveLedger,
        spool: Spool,
        cache: ViewCache,
        read: Callable[[Collection[int]], Awaitable[dict[int, bytes]]],
        ask_at: Callable[[int, Callable[[View], Any]], Awaitable[Any]],
    ) -> None:
        self.spool = spool
        self._ledger = ledger
        self._cache = cache
        self._read = read
        self._ask_at = ask_at
        self._trunk = Journal(spool, cache)
        self._branches: dict[int, Journal] = {}  # By `known_at`, the last used last.
        self._garbage: list[int] = []
        self._base: State | None = None

    async def ask_base(self, question: Callable[[View], _T]) -> _T:
        """Put a question to the last view before the stretch."""
        if self._base is not None:
            return await self._base.ask(question)
        answer: _T = await self._ask_at(self.spool.base, question)
        return answer

    async def work(self, known_at: int, until: Key) -> Journal | None:
        """Take a short step towards a journal that reaches a key, and return that once it does."""
        if self.spool.last < known_at:
            await self._read_more(known_at)
            return None
        if until == FIRST:
            return self._trunk  # Only its spool is wanted.
        journal = self._journal(known_at)
        if journal.trunk is not None and await self._fold_more(self._trunk, min(until, journal.start)):
            return None
        return None if await self._fold_more(journal, until) else journal

    def owners(self) -> list[int]:
        """The ids under which it has rows in the scratch database."""
        return [self.spool.id, self._trunk.id, *(each.id for each in self._branches.values()), *self._garbage]

    def take_garbage(self) -> list[int]:
        garbage, self._garbage = self._garbage, []
        return garbage

    async def _read_more(self, known_at: int) -> None:
        spool = self.spool
        if self._base is None and spool.base < min(READ_ENTRIES, known_at - spool.base):
            # A short beginning is quicker to fold here than to load piece by piece from the projection.
            state = State(takes_turns=True)
            entries = await self._entries(range(spool.base + 1))
            await in_turns(partial(fold_all, state, map(decode_entry, entries)))
            self._base = state
        entries = await self._entries(range(spool.last + 1, known_at + 1)[:READ_ENTRIES])
        for start in range(0, len(entries), SPOOLED_AT_ONCE):
            earliest = spool.add(entries[start : start + SPOOLED_AT_ONCE])
            self._trunk.rewind(earliest)
            for each in [each for each, branch in self._branches.items() if branch.start >= earliest]:
                self._garbage.append(self._branches.pop(each).id)
            await next_turn()

    async def _entries(self, positions: range) -> list[bytes]:
        found = await self._read(positions)
        return [found[position] for position in positions]

    def _journal(self, known_at: int) -> Journal:
        if (branch := self._branches.pop(known_at, None)) is None:
            if (fork := self.spool.earliest_after(known_at)) is None:
                return self._trunk
            branch = Journal(self.spool, self._cache, known_at, self._trunk, (fork[0], fork[1] - 1))
        self._branches[known_at] = branch
        if len(self._branches) > MAX_BRANCHES:
            self._garbage.append(self._branches.pop(next(iter(self._branches))).id)
        return branch

    async def _fold_more(self, journal: Journal, until: Key) -> bool:
        """Return whether there was anything left to do."""
        if not (steps := journal.next_steps(until)):
            return steps is not None

        def run(base: View) -> list[Restated]:
            return [each for each, _ in journal.run(base, self._ledger.rules, steps, journal.key)]

        while True:
            try:
                results = await self.ask_base(run)
            except TooLarge:  # These steps together are past one question's limits.
                if len(steps) == 1:
                    raise
                del steps[max(1, len(steps) // 8) :]
            else:
                await in_turns(partial(journal.store, results))
                return True
