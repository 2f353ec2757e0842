"""An answer as evidence holds it: a title, a summary, and a table whose rows cite entries."""

from collections.abc import Iterable, Sequence

from ledger.exporting.spreadsheet import csv_line
from ledger.model.errors import TooLarge
from ledger.model.names import is_named_principal
from ledger.wire.questions import Step

MAX_ROWS = 100_000
MAX_ENTRIES = 50_000
MAX_CSV_BYTES = 32 * 2**20
ENTRIES_COLUMN = "entries"

_BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take the file for UTF-8.
_LINKS = ("member", "admin", "allow", "deny", "copied", "owner", "parent", "deleted")


class CitingAnswer:
    """A table that is being filled. The last column of each row has the positions that it cites."""

    def __init__(self, title: str, columns: Sequence[str]) -> None:
        self.title = title
        self.summary: list[str] = []
        self.remarks: list[str] = []
        self.also_cited: list[int] = []
        self.cited: set[int] = set()
        self._lines = [(_BYTE_ORDER_MARK + csv_line([*columns, ENTRIES_COLUMN])).encode()]
        self._bytes = len(self._lines[0])

    @property
    def count(self) -> int:
        return len(self._lines) - 1

    @property
    def csv(self) -> bytes:
        return b"".join(self._lines)

    def add(self, *cells: object, cites: Iterable[int] = ()) -> None:
        """Add a row. Position 0 is not cited: it stands for what the rules themselves lay down."""
        positions = sorted(set(cites) - {0})
        self.cited.update(positions)
        self._lines.append(csv_line([*cells, " ".join(map(str, positions))]).encode())
        self._bytes += len(self._lines[-1])
        self.require_room(0)

    def cite(self, positions: Iterable[int]) -> None:
        """After the last row, cite entries that the answer rests on as a whole."""
        self.also_cited = sorted(set(positions) - self.cited - {0})
        self.cited.update(self.also_cited)
        self.require_room(0)

    def require_room(self, rows: int) -> None:
        """Raise `TooLarge` if the answer is past a limit, or would be with so many more rows."""
        for size, most, unit in (
            (self.count + rows, MAX_ROWS, "rows"),
            (len(self.cited), MAX_ENTRIES, "entries"),
            (self._bytes, MAX_CSV_BYTES, "bytes of CSV"),
        ):
            if size > most:
                raise TooLarge(f"would hold over {most:,} {unit}; ask about less at a time", field="evidence")

    def counted(self, one: str, many: str) -> "CitingAnswer":
        """Begin the summary with the number of rows."""
        self.summary.insert(0, f"{self.count:,} {one if self.count == 1 else many}.")
        return self


def cited_by(steps: Iterable[Step]) -> list[int]:
    """List the entries that an explanation rests on.

    A user or a group exists from its first mention, in an entry that may be about anything. A step that
    only points at that is not followed, or the entry would come from outside the question's scope.
    """
    return [
        step.position for step in steps if step.rule in _LINKS or not is_named_principal(step.resource or "")
    ]


def in_words(steps: Iterable[Step]) -> str:
    """Tell an explanation in one cell, without the way down the tree."""
    return "; ".join(step.text for step in steps if step.rule != "parent")
