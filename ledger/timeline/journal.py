"""A disturbed stretch, folded in order of time: every change to every lookup, under the key of its step.

Laid over the last view before the stretch, the changes up to a key give the view at that key.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec.structs import astuple

from ledger.model.changes import Change
from ledger.model.entries import Entry, decode_entry
from ledger.model.events import MAX_POSITION
from ledger.model.facts import Lookup, Node, Row, View
from ledger.model.layers import Layers
from ledger.model.overlay import Overlay, OverlayEdit, Patches, item_changes
from ledger.rules import RuleSet
from ledger.timeline.spool import Spool
from ledger.timeline.steps import FIRST, LAST, Key, TimedEntry, restate
from ledger.turns import paced

CACHED_VIEWS = 3
CACHED_KEYS = 100_000
STORED_AT_ONCE = 500

_T = TypeVar("_T")
_BETWEEN = "owner = ? AND (time, position) > (?, ?) AND (time, position) <= (?, ?)"
_OF_KEY = f"""
    SELECT time, position, item, value FROM items INDEXED BY items_by_key
    WHERE {_BETWEEN} AND key = ? AND lookup = ? ORDER BY time, position, rowid
"""
_TOUCHED = f"""
    SELECT lookup, key, item FROM items INDEXED BY items_in_order
    WHERE {_BETWEEN} AND lookup IN ('node', 'rows', 'members')
"""
_VERDICTS = f"""
    SELECT time, position, outcome, reason, detail, is_changed FROM verdicts WHERE {_BETWEEN}
    ORDER BY time, position
"""
_encode = msgspec.msgpack.Encoder().encode
_Rights = tuple[str, ...]
_row_fields = msgspec.msgpack.Decoder(
    tuple[_Rights, _Rights, int, tuple[tuple[str, int], ...], str | None, Layers]
)


def _stored(value: object) -> object:
    if isinstance(value, Node | Row):
        return _encode(astuple(value))
    return _encode(value) if isinstance(value, datetime) else value


def _loaded(lookup: Lookup, data: bytes) -> object:
    if lookup == "rows":
        return Row(*_row_fields.decode(data))
    value = msgspec.msgpack.decode(data)
    return Node(*value) if lookup == "node" else value


class Restated(NamedTuple):
    """An entry with the verdict that it has in order of time, and what it changes there."""

    step: TimedEntry
    entry: Entry
    changes: list[Change]


class StoredVerdict(NamedTuple):
    """`detail` is kept only if the verdict `is_changed` from the logged one."""

    time: float
    position: int
    outcome: Any
    reason: Any
    detail: str | None
    is_changed: bool


class ViewCache(OrderedDict[tuple[int, Key], "_StoredPatches"]):
    """What was last read of a few views, by journal and key. One serves all the journals of a ledger."""


class Journal:
    """The events of a spool up to the position `known_at`, folded as far as `key`.

    With a `trunk` it is a branch: up to the key `start` the two are the same, and it holds only the rest.
    """

    def __init__(
        self,
        spool: Spool,
        cache: ViewCache,
        known_at: int = MAX_POSITION,
        trunk: "Journal | None" = None,
        start: Key = FIRST,
    ) -> None:
        self.spool = spool
        self.id = spool.scratch.new_owner()
        self.known_at = known_at
        self.trunk = trunk
        self.start = start
        self.key = start
        self._cache = cache
        self._has_stale_rows = False

    # Writing

    def rewind(self, before: Key) -> None:
        """Forget all from this key on, because an entry belongs there."""
        if before <= self.key:
            self.key = before[0], before[1] - 1
            self._has_stale_rows = True
            self._cache.clear()

    def next_steps(self, until: Key) -> list[TimedEntry] | None:
        """What to `run` and `store` next, perhaps nothing this time. None once `until` is reached."""
        if self.key >= until:
            return None
        if self._has_stale_rows:
            self._has_stale_rows = not self.spool.scratch.purge(self.id, self.key)
            return []
        if not (steps := self.spool.steps(self.key, until, self.known_at)):
            self.key = until
        return steps

    def run(
        self, base: View, rules: RuleSet, steps: Sequence[TimedEntry], after: Key
    ) -> Iterator[tuple[Restated, View]]:
        """Judge and fold the steps that follow a key, and give each with the view after it."""
        overlay = Overlay(self.view(base, after))
        for step in steps:
            edit = OverlayEdit(overlay)
            yield Restated(step, restate(edit, rules, step), edit.changes), overlay

    def store(self, results: Sequence[Restated]) -> None:
        patches = self._cache.pop((self.id, self.key), None)
        items, verdicts = [], []
        for step, entry, changes in results:
            for lookup, key, item, _, value in paced(item_changes(changes)):
                items.append((self.id, step.time, step.position, lookup, key, item, _stored(value)))
                if patches is not None:
                    patches.update_if_read(lookup, key, item, value)
            logged = decode_entry(step.data)
            is_changed = (entry.outcome, entry.reason) != (logged.outcome, logged.reason)
            if is_changed or entry.outcome != "applied":
                detail = entry.detail if is_changed else None
                verdicts.append((self.id, *step.key, entry.outcome, entry.reason, detail, is_changed))
        self._has_stale_rows = True  # In case the work is abandoned at a pause.
        for start in paced(range(0, len(items), STORED_AT_ONCE), 1):
            self.spool.scratch.insert("items", items[start : start + STORED_AT_ONCE])
        self.spool.scratch.insert("verdicts", verdicts)
        self._has_stale_rows = False
        self.key = results[-1].step.key
        if patches is not None and len(patches) < CACHED_KEYS:
            patches.until = self.key
            self._cache[self.id, self.key] = patches

    # Reading, up to a key that has been reached

    def view(self, base: View, until: Key) -> View:
        patches = self._cache.pop((self.id, until), None)
        if patches is None or len(patches) > CACHED_KEYS:
            patches = _StoredPatches(self, until)
        self._cache[self.id, until] = patches
        if len(self._cache) > CACHED_VIEWS:
            self._cache.popitem(last=False)
        return Overlay(base, patches)

    def history(self, lookup: Lookup, key: str, until: Key = LAST) -> Iterator[tuple[Key, str, Any]]:
        """Each value that an item of one lookup took, in order."""
        for time, position, item, value in paced(self._select(_OF_KEY, FIRST, until, key, lookup)):
            yield (time, position), item, _loaded(lookup, value) if isinstance(value, bytes) else value

    def touched(self, after: Key, until: Key) -> Iterator[tuple[Lookup, str, str]]:
        """The nodes, rows and memberships that changed between two keys, once for each change."""
        return self._select(_TOUCHED, after, until)

    def verdicts(self, after: Key = FIRST, until: Key = LAST) -> Iterator[StoredVerdict]:
        """In order, the verdicts that are not `applied` or differ from the logged ones."""
        return map(StoredVerdict._make, self._select(_VERDICTS, after, until))

    def changed_verdicts(self, positions: Collection[int]) -> Iterator[StoredVerdict]:
        for position in positions:
            if key := self.spool.key_of(position):
                yield from (each for each in self.verdicts((key[0], key[1] - 1), key) if each.is_changed)

    def _select(self, query: str, after: Key, until: Key, *values: object) -> Iterator[Any]:
        if self.trunk is not None:
            yield from self.trunk._select(query, after, min(until, self.start), *values)
        yield from self.spool.scratch.select(query, self.id, *after, *min(until, self.key), *values)


class Walk(Patches):
    """A view that moves along a journal. It knows the next key at which anything that was read changes."""

    def __init__(self, journal: Journal, key: Key) -> None:
        self.key = key
        self.next_key: Key | None = None
        self._journal = journal
        self._coming: dict[tuple[Lookup, str], list[tuple[Key, str, Any]]] = {}

    def ask(self, base: View, question: Callable[[View], _T]) -> _T:
        self.next_key = None
        return question(Overlay(base, self))

    def get(self, wanted: tuple[Lookup, str]) -> dict[str, Any] | None:  # type: ignore[override]
        if (coming := self._coming.get(wanted)) is None:
            coming = self._coming[wanted] = list(self._journal.history(*wanted))[::-1]
        while coming and coming[-1][0] <= self.key:
            _, item, value = coming.pop()
            self.setdefault(wanted, {})[item] = value
        if coming and (self.next_key is None or coming[-1][0] < self.next_key):
            self.next_key = coming[-1][0]
        return super().get(wanted)


class _StoredPatches(Patches):
    """The patches of a view, each read from the journal when it is first wanted."""

    def __init__(self, journal: Journal, until: Key) -> None:
        self.until = until
        self._journal = journal

    def get(self, wanted: tuple[Lookup, str]) -> dict[str, Any] | None:  # type: ignore[override]
        if wanted not in self:
            self[wanted] = {item: value for _, item, value in self._journal.history(*wanted, self.until)}
        return self[wanted] or None

    def update_if_read(self, lookup: Lookup, key: str, item: str, value: object) -> None:
        if (lookup, key) in self:
            self[lookup, key][item] = value
