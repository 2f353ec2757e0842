"""Every name that a ledger has seen, and which of them are spelt alike.

The state has the names that exist. One that is gone is noted in it too, so that it can be told from a
misspelling without the database, and so that a principal can still be suggested.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ledger.model.changes import Change, NodeChange
from ledger.model.entries import decode_entry
from ledger.model.events import LoggedEvent, is_creation
from ledger.model.names import is_named_principal
from ledger.model.state import State

MAX_SPELLINGS = 8  # Of one name, in one answer.

_REFUSED = b'"outcome":"refused"'
_NAME_FIELDS = ("resource", "source", "parent", "group", "member", "principal", "owner", "actor")
# The keys of `former_names`.
_PRINCIPALS = "principals that existed"
_OTHERS = "other names"


class SeenNames:
    """The names of a state, and of all the entries that led to it.

    It keeps them in the state's `former_names`, and in its `spellings`, which leads from a plain spelling
    to the names that have it and are spelt otherwise.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    def names(self) -> Iterator[str]:
        """The names that exist, and then those of the principals that are gone."""
        return chain(
            (node.id for node in self._state.nodes()), self._state.linked("former_names", _PRINCIPALS)
        )

    def is_unknown(self, name: str) -> bool:
        """Whether the ledger has never seen this name."""
        if self._state.node(name) is not None:
            return False
        return not any(name in self._state.linked("former_names", key) for key in (_PRINCIPALS, _OTHERS))

    def spelt(self, plain: str) -> list[str]:
        """Those of `names` that have this plain spelling."""
        found = [plain] if self._is_offered(plain) else []
        if others := self._state.linked("spellings", plain):
            found += islice(others, MAX_SPELLINGS)
        return found

    def follow(self, entries: Iterable[bytes], changes: Iterable[Change]) -> None:
        """Take note of entries, and of the changes that they have made to the state."""
        previous = None
        for change in changes:
            if type(change) is NodeChange:
                if change.before is None:
                    self.index(change.id)
                elif change.after is None:
                    # Deleting an unknown principal makes it and ends it at once, so it never existed.
                    existed = previous != NodeChange(change.id, None, change.before)
                    self._end(change.id, existed)
            previous = change
        self.note(data for data in entries if _REFUSED in data)

    def note(self, entries: Iterable[bytes]) -> None:
        """Count as seen what these entries name.

        Of a refused one, that is its principals and what it would create: in order of time it may be applied.
        """
        for entry in map(decode_entry, entries):
            self._state.top.weight += 1
            self._state.make_room()
            for field, name in names_in(entry.event):
                if self._state.node(name) is not None:
                    self.index(name)
                elif entry.outcome != "refused":
                    self.index(name)
                    self._end(name, existed=True)
                elif is_named_principal(name) or (field == "resource" and is_creation(entry.event)):
                    self._state.top.put_link("former_names", _OTHERS, name, True)

    def index(self, name: str) -> None:
        """Let a name be found by its plain spelling."""
        if (plain := plain_spelling(name)) != name:
            self._state.top.put_link("spellings", plain, name, True)

    def _is_offered(self, name: str) -> bool:
        if self._state.node(name) is not None:
            return True
        return is_named_principal(name) and name in self._state.linked("former_names", _PRINCIPALS)

    def _end(self, name: str, existed: bool) -> None:
        state = self._state
        if existed:
            state.top.put_link(
                "former_names", _PRINCIPALS if is_named_principal(name) else _OTHERS, name, True
            )
        plain = plain_spelling(name)
        if name in state.linked("spellings", plain) and name not in state.linked("former_names", _PRINCIPALS):
            state.top.put_link("spellings", plain, name, None)


def plain_spelling(name: str) -> str:
    """Spell a name so that neither its case nor its Unicode form tells it from another."""
    if name.isascii():
        return name.lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKD", name).casefold())


def names_in(event: LoggedEvent) -> Iterator[tuple[str, str]]:
    """The resources and principals that an event names, each after its field."""
    for field in _NAME_FIELDS:
        if (name := getattr(event, field, None)) is not None:
            yield field, name
    for row in getattr(event, "acl", ()):
        yield "acl", row.principal
