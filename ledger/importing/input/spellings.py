"""Noticing one id typed in two ways. No id is changed, so a revoke for `Ben` would leave `ben` his row."""

import unicodedata
from collections.abc import Mapping

from ledger.disk.spill import SpillDict, SpillSet
from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.model.state import State

_ID_FIELDS = ("resource", "parent", "actor", "principal", "owner", "group", "member")
_MAX_RECENT = 10_000


class Spellings:
    """The first spelling of each id, in the ledger or in the input."""

    def __init__(self, ledger: State, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics
        self._ledger = ledger
        self._recent: set[str] = set()
        self._first: SpillDict[str] = SpillDict(str)
        self._warned = SpillSet()
        self._noted_to = -1  # The ledger's position when its ids were noted.

    def check(self, fields: Mapping[str, str], location: SourceLocation) -> None:
        """Warn of each new id that differs from another only in case, accents' form or a closing dot."""
        for field in _ID_FIELDS:
            if id := fields.get(field):
                self.check_id(id, location)

    def check_id(self, id: str, location: SourceLocation) -> None:
        if id in self._recent:
            return
        if len(self._recent) >= _MAX_RECENT:
            self._recent.clear()
        self._recent.add(id)
        if self._ledger.node(id) is not None:
            return
        if self._noted_to != self._ledger.head.position:
            self._noted_to = self._ledger.head.position
            for node in self._ledger.nodes():
                self._first[_plain(node.id)] = node.id
        first = self._first.setdefault(_plain(id), id)
        if first != id and id not in self._warned:
            self._warned.add(id)
            detail = f"{id[:100]!a} and {first[:100]!a}"
            self._diagnostics.warn("two ids look alike, and are kept apart", location, detail=detail)


def _plain(id: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", id).casefold().split()).rstrip(".")
