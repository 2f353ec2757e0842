"""Every name that a ledger has seen, and which of them are spelt alike.

The state has the names that exist. One that is gone leaves an eight-byte fingerprint here, so that it can
be told from a misspelling without the database. A principal leaves its name too, to be suggested.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from itertools import chain

from msgspec import Struct

from ledger.model.entries import decode_entry
from ledger.model.events import LoggedEvent, is_creation
from ledger.model.names import is_named_principal
from ledger.model.state import Change, NodeChange, State

MAX_SPELLINGS = 8  # Of one name. More would only make its lookup slow.

_SEPARATOR = "\n"  # No name holds a control character.
_REFUSED = b'"outcome":"refused"'
_NAME_FIELDS = ("resource", "source", "parent", "group", "member", "principal", "owner", "actor")


class FormerNames(Struct):
    """The names that a ledger has seen, and that its state may lack. Fingerprints are kept in buckets."""

    fingerprints: dict[int, bytearray] = {}
    principals: set[str] = set()

    def add(self, name: str) -> None:
        number, fingerprint = _fingerprint(name)
        if fingerprint not in (bucket := self.fingerprints.setdefault(number, bytearray())):
            bucket += fingerprint

    def __contains__(self, name: str) -> bool:
        number, fingerprint = _fingerprint(name)
        return fingerprint in self.fingerprints.get(number, b"")


class SeenNames:
    """The names of a state, and of all the entries that led to it. It is told of committed entries alone.

    `former` is None while the entries before a snapshot are not accounted for.
    """

    def __init__(self, state: State, former: FormerNames | None) -> None:
        self._state = state
        self._is_complete = former is not None
        self._former = former or FormerNames()
        # By the hash of the plain spelling. A name that is spelt plainly is looked up as it is.
        self._spellings: dict[int, str] = {}
        for name in self.names():
            self._index(name)

    @property
    def former(self) -> FormerNames | None:
        return self._former if self._is_complete else None

    def names(self) -> Iterator[str]:
        """The names that exist, and then those of the principals that are gone."""
        return chain((node.id for node in self._state.nodes()), self._former.principals)

    def is_unknown(self, name: str) -> bool:
        """Whether it is certain that the ledger has never seen this name."""
        return self._state.node(name) is None and self._is_complete and name not in self._former

    def spelt(self, plain: str) -> list[str]:
        """Those of `names` that have this plain spelling."""
        found = [plain] if self._state.node(plain) is not None or plain in self._former.principals else []
        if (others := self._spellings.get(hash(plain))) is not None:
            found += (name for name in others.split(_SEPARATOR) if plain_spelling(name) == plain)
        return found

    def follow(self, entries: Iterable[bytes], changes: Iterable[Change]) -> None:
        """Take note of entries, and of the changes that they have made to the state."""
        previous = None
        for change in changes:
            if type(change) is NodeChange:
                if change.before is None:
                    self._index(change.id)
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
            for field, name in names_in(entry.event):
                if self._state.node(name) is not None:
                    continue
                if entry.outcome != "refused":
                    self._index(name)
                    self._end(name, existed=True)
                elif is_named_principal(name) or (field == "resource" and is_creation(entry.event)):
                    self._former.add(name)

    def complete(self) -> None:
        """Declare that every entry before the snapshot has been given to `note`."""
        self._is_complete = True

    def _index(self, name: str) -> None:
        if (plain := plain_spelling(name)) == name:
            return
        known = self._spellings.setdefault(hash(plain), name)
        if known is not name and name not in (all_known := known.split(_SEPARATOR)):
            self._spellings[hash(plain)] = _SEPARATOR.join([*all_known, name][:MAX_SPELLINGS])

    def _end(self, name: str, existed: bool) -> None:
        if existed:
            self._former.add(name)
            if is_named_principal(name):
                self._former.principals.add(name)
        if name not in self._former.principals and (plain := plain_spelling(name)) != name:
            known = self._spellings.pop(hash(plain), name).split(_SEPARATOR)
            if rest := [each for each in known if each != name]:
                self._spellings[hash(plain)] = _SEPARATOR.join(rest)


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


def _fingerprint(name: str) -> tuple[int, bytes]:
    """A name's bucket, of 4,096, and what stands for the name in it."""
    digest = blake2b(name.encode(errors="surrogatepass"), digest_size=10).digest()
    return int.from_bytes(digest[:2]) >> 4, digest[2:]
