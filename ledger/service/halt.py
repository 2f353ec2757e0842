"""Why a ledger has stopped appending."""

from typing import Self

from msgspec import Struct

from ledger.disk.state_file import CannotUseFile
from ledger.model.errors import Tampered


class LostEntries(Tampered):
    """The database holds less of a log than has been signed."""


class Fork(Tampered):
    """Another history of a log has been signed."""


_CAUSES = {
    LostEntries: "the database lacks entries that were signed, as after a restore from a stale copy",
    Fork: "another history has been signed",
    Tampered: "the stored log is not what was signed",
    CannotUseFile: "its saved state on this node is damaged; a restart rebuilds that from the log",
    Exception: "it has an entry that this release cannot apply",
}


class Halt(Struct, frozen=True):
    """The facts of a halt. `detail` may name the ledger and what is in it, and the others never do."""

    cause: str
    position: int | None
    detail: str

    @classmethod
    def of(cls, error: Exception) -> Self:
        cause = next(text for kind, text in _CAUSES.items() if isinstance(error, kind))
        return cls(cause, getattr(error, "position", None), str(error))

    def __str__(self) -> str:
        return self.detail

    @property
    def summary(self) -> str:
        """What anyone may be told."""
        return self.cause if self.position is None else f"{self.cause} (at position {self.position})"
