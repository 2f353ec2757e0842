"""Noticing one id typed in two ways. No id is changed, so a revoke for `Ben` would leave `ben` his row."""

import unicodedata
from collections.abc import Mapping

from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.model.state import State

_ID_FIELDS = ("resource", "parent", "actor", "principal", "owner", "group", "member")


class Spellings:
    """The first spelling of each id, in the ledger or in the input."""

    def __init__(self, ledger: State, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics
        self._seen = {node.id for node in ledger.nodes()}
        self._first: dict[str, str] | None = None

    def check(self, fields: Mapping[str, str], location: SourceLocation) -> None:
        """Warn of each new id that differs from another only in case, accents' form or a closing dot."""
        for field in _ID_FIELDS:
            id = fields.get(field)
            if not id or id in self._seen:
                continue
            if self._first is None:
                self._first = {_plain(known): known for known in self._seen}
            self._seen.add(id)
            first = self._first.setdefault(_plain(id), id)
            if first != id:
                detail = f"{id[:100]!a} and {first[:100]!a}"
                self._diagnostics.warn("two ids look alike, and are kept apart", location, detail=detail)


def _plain(id: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", id).casefold().split()).rstrip(".")
