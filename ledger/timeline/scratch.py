"""The scratch database in which long timelines are sorted and folded, so that memory does not follow them.

It is private to one process, has no name on disk, and is gone when it is closed. All in it comes from
verified entries.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

from ledger.timeline.steps import FIRST, Key

PURGED_ROWS = 2000

# A row belongs to the spool or the journal that has its `owner` as an id.
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -32000;
    CREATE TABLE entries (owner, time, position, is_event, outcome, effective_at, data);
    CREATE INDEX entries_in_order ON entries (owner, time, position);
    CREATE INDEX entries_by_position ON entries (owner, position);
    CREATE TABLE items (owner, time, position, lookup, key, item, value);
    CREATE INDEX items_in_order ON items (owner, time, position);
    CREATE INDEX items_by_key ON items (owner, key, lookup, time, position);
    CREATE TABLE verdicts (owner, time, position, outcome, reason, detail, is_changed);
    CREATE INDEX verdicts_in_order ON verdicts (owner, time, position);
"""
_TABLES = ("entries", "items", "verdicts")


class Scratch:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)
        self._ids = count()

    def new_owner(self) -> int:
        return next(self._ids)

    def select(self, query: str, *values: object) -> sqlite3.Cursor:
        return self._db.execute(query, values)

    def insert(self, table: str, rows: Sequence[Iterable[Any]]) -> None:
        if rows:
            marks = ", ".join("?" for _ in rows[0])
            with self._db:
                self._db.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)  # type: ignore[arg-type]

    def purge(self, owner: int, after: Key = FIRST) -> bool:
        """Delete some of an owner's rows past a key. Return whether none is left."""
        past = "WHERE owner = ? AND (time, position) > (?, ?) LIMIT ?"
        with self._db:
            counts = [
                self.select(
                    f"DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} {past})",
                    *(owner, *after, PURGED_ROWS),
                ).rowcount
                for table in _TABLES
            ]
        return max(counts) < PURGED_ROWS

    def close(self) -> None:
        self._db.close()
