"""What the log knows of display names: a commitment to each principal's, or that they were erased."""

from datetime import datetime

from msgspec import Struct

from ledger.model.entries import Entry
from ledger.model.events import NamesErased, NamesSet


class Naming(Struct, frozen=True, gc=False):
    """The last entry about one principal's names. After an erasure there is no `commitment`."""

    position: int
    commitment: str | None
    as_of: datetime
    erasures: int  # How often this principal's names have been erased.


class Namings(Struct):
    """The `Naming` of every principal that has one. It outlasts the principal, whose history needs a name.

    `version` changes with every entry about names, and `erasures` counts those that erase.
    """

    by_principal: dict[str, Naming] = {}
    version: int = 0
    erasures: int = 0

    def copy(self) -> "Namings":
        return Namings(self.by_principal.copy(), self.version, self.erasures)

    def put(self, principal: str, naming: Naming | None) -> None:
        if (old := self.by_principal.pop(principal, None)) is not None:
            self.version -= old.position
            self.erasures -= old.erasures
        if naming is not None:
            self.by_principal[principal] = naming
            self.version += naming.position
            self.erasures += naming.erasures

    def commitment(self, principal: str) -> str | None:
        naming = self.by_principal.get(principal)
        return naming.commitment if naming else None

    def is_erased(self, principal: str) -> bool:
        return principal in self.by_principal and self.commitment(principal) is None

    def after(self, entry: Entry) -> tuple[str, Naming] | None:
        """The principal whose names this entry is about, and its naming from then on."""
        event = entry.event
        if type(event) is not NamesSet and type(event) is not NamesErased:
            return None
        old = self.by_principal.get(event.principal)
        erasures = old.erasures if old else 0
        if isinstance(event, NamesErased):
            return event.principal, Naming(entry.position, None, entry.recorded_at, erasures + 1)
        as_of = event.as_of or entry.recorded_at
        return event.principal, Naming(entry.position, event.commitment, as_of, erasures)
