"""What a projection is. docs/reference/projections.md shows how to write one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeVar

from ledger.model.changes import Change
from ledger.model.entries import Entry
from ledger.model.facts import View
from ledger.store.database import Connection

STATEMENT_ROWS = 25_000

_T = TypeVar("_T")


class Projection(ABC):
    """One batch of one projection: it is given consecutive entries, and then writes once.

    Each of `tables` has an integer column `build`, and a batch touches only rows of its own build.
    That is how ledgers, and a rebuild beside the live rows, stay apart.
    """

    name: ClassVar[str]
    version: ClassVar[int]  # Another number causes a rebuild.
    tables: ClassVar[tuple[str, ...]]

    def __init__(self, build: int) -> None:
        self.build = build
        self.is_full = False  # Set it to have the batch written soon.

    @abstractmethod
    def apply(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        """Take note of an entry and of what it changed. `view` is the state after it, for this call only."""

    @abstractmethod
    async def write(self, connection: Connection) -> None:
        """Store the notes, in the transaction that moves the cursor. If that is lost, it runs again."""


def in_pieces(rows: Sequence[_T], rows_each: int = 1) -> Iterator[Sequence[_T]]:
    """Split rows into as many as one statement should take, if each makes it write up to `rows_each`.

    One entry can change any number of rows, and a statement has only so much time.
    """
    size = max(1, STATEMENT_ROWS // rows_each)
    return (rows[start : start + size] for start in range(0, len(rows), size))


async def copy(
    connection: Connection, table: str, columns: Sequence[str], records: Sequence[tuple[Any, ...]]
) -> None:
    """Add records, if there are any, to a table of the schema `projections`."""
    for piece in in_pieces(records):
        await connection.copy_records_to_table(
            table, schema_name="projections", columns=columns, records=piece
        )
