"""The names that an input gives its users and groups. They are sent apart, and never logged."""

from collections.abc import Iterable
from datetime import datetime

from ledger.client import Ledger
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.dump import as_name
from ledger.model.errors import Forbidden, NotFound, Unavailable
from ledger.model.names import is_named_principal
from ledger.wire.names import (
    MAX_ALIASES,
    MAX_NAME_CHARACTERS,
    NamesChanged,
    NewNames,
    SetNames,
    in_requests,
)


class People:
    """Gathers names as an input is read. Of two for one principal, the later in time counts."""

    def __init__(self) -> None:
        self._found: dict[str, NewNames] = {}

    def add(
        self, principal: str, name: str | None, aliases: Iterable[str | None], as_of: datetime | None
    ) -> None:
        """Note a principal's names, less those that only repeat its id. With no `as_of`, they are today's."""
        if not is_named_principal(principal):
            return
        bare = principal.partition(":")[2]
        name = None if (tidy := _tidy(name)) == bare else tidy
        others = [
            alias for alias in dict.fromkeys(map(_tidy, aliases)) if alias and alias not in (name, bare)
        ]
        earlier = self._found.get(principal)
        is_older = (
            earlier is not None and as_of is not None and (earlier.as_of is None or as_of < earlier.as_of)
        )
        if (name or others) and not is_older:
            self._found[principal] = NewNames(principal, name, tuple(others[:MAX_ALIASES]), as_of)

    def send(self, ledger: Ledger, diagnostics: Diagnostics, *, dry_run: bool) -> int:
        """Set the names that have been gathered, and return how many principals' differed."""
        found = list(self._found.values())
        self._found.clear()
        changed = 0
        try:
            for some in in_requests(found):
                body = SetNames(some, dry_run=dry_run)
                answer = ledger.request("POST", "names", NamesChanged, body=body, repeatable=True)
                changed += len(answer.changed)
                diagnostics.warn("left out the names of someone who was erased", count=len(answer.erased))
        except (Forbidden, NotFound, Unavailable) as error:
            diagnostics.warn("the events are not affected, but names could not be set", detail=str(error))
        return changed


def full_name(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def _tidy(text: str | None) -> str | None:
    return (as_name(text) or "")[:MAX_NAME_CHARACTERS].strip() or None
