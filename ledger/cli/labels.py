"""The display names that the running command shows beside ids."""

import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar

from ledger.exporting.sentences import Name, sentence_parts
from ledger.model.names import is_named_principal
from ledger.wire.history import Item
from ledger.wire.names import MAX_PRINCIPALS, Lookup, LookupAnswer

KEEP_SECONDS = 2.0  # A command that follows a ledger must not go on showing an erased name.


class Labels:
    """Asks for names as they are needed, until it learns that the ledger has none."""

    def __init__(self, ask: Callable[[Lookup], LookupAnswer | None] | None = None) -> None:
        self._ask = ask
        self._known: dict[str, str | None] = {}
        self._known_until = 0.0

    def has_names(self) -> bool:
        answer = self._ask(Lookup()) if self._ask else None
        return answer is not None and answer.has_names

    def names(self, texts: Iterable[object]) -> dict[str, str]:
        """Return the names of those of these that are principals, and have one."""
        if self._ask is None:
            return {}
        if time.monotonic() > self._known_until:
            self._known.clear()
            self._known_until = time.monotonic() + KEEP_SECONDS
        ids = {text for text in texts if isinstance(text, str) and is_named_principal(text)}
        new = list(ids.difference(self._known))
        for start in range(0, len(new), MAX_PRINCIPALS):
            some = new[start : start + MAX_PRINCIPALS]
            answer = self._ask(Lookup(ids=some))
            if answer is None or not answer.has_names:
                self._ask = None
                return {}
            self._known.update((id, answer.names.get(id)) for id in some)
        return {id: name for id in ids if (name := self._known[id])}

    def of_items(self, items: Iterable[Item]) -> dict[str, str]:
        """Return the names in these entries' sentences."""
        return self.names(
            part.id for item in items for part in sentence_parts(item) if isinstance(part, Name)
        )


_current: ContextVar[Labels | None] = ContextVar("labels", default=None)


def labels() -> Labels:
    return _current.get() or Labels()


def use_labels(new: Labels | None) -> None:
    _current.set(new)
