"""Where in the input something stands, and what an import has to say about it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from ledger.model.errors import Invalid

MAX_FAULTS = 20


class SourceLocation(Struct, frozen=True, gc=False, array_like=True):
    file: str
    line: int | None = None
    index: int = 0  # It tells apart the values of JSON that is all one line.

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}, line {self.line}"


THE_LEDGER = SourceLocation("the ledger")  # For what no line of the input stands behind.


class BadInput(Invalid):
    """A fault in the input, and where it is."""

    def __init__(self, location: SourceLocation, cause: object) -> None:
        super().__init__(f"{location}: {cause}")


@contextmanager
def located(location: SourceLocation) -> Iterator[None]:
    """Give this location to an `Invalid` that has none yet."""
    try:
        yield
    except BadInput:
        raise
    except Invalid as error:
        raise BadInput(location, error) from None


class Diagnostics:
    """Warnings, counted by kind, and faults, gathered so that one run reports several."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self._faults: list[str] = []
        self.unmended_count = 0

    def warn(
        self, what: str, location: SourceLocation | None = None, count: int = 1, detail: str | None = None
    ) -> None:
        """Count a warning. Of each kind, only the first location and detail are kept."""
        if count:
            if what not in self._counts:
                self._first[what] = ": ".join(str(part) for part in (location, what, detail) if part)
            self._counts[what] += count

    def unmended(self, what: str, location: SourceLocation) -> None:
        """Warn of a difference from a dump that no event can mend."""
        self.unmended_count += 1
        self.warn(what, location)

    def warnings(self) -> list[str]:
        return [
            self._first[what] + f" ({count:,} in all)" * (count > 1) for what, count in self._counts.items()
        ]

    def fault(self, location: SourceLocation, cause: object) -> None:
        self._faults.append(f"{location}: {cause}")
        if len(self._faults) == MAX_FAULTS:
            self._faults.append(f"stopped after {MAX_FAULTS} errors")
            self.raise_faults()

    def forget_faults(self) -> None:
        self._faults.clear()

    def raise_faults(self) -> None:
        if self._faults:
            raise Invalid("\n".join(self._faults))
