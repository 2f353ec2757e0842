"""The file below a large state's tiers, and the cache through which it is read."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, get_args
from weakref import WeakSet, finalize

from ledger.disk import schema
from ledger.disk.records import (
    NO_RECORD,
    Acl,
    StateRecord,
    decode_acl,
    decode_node,
    decode_record,
    decode_value,
)
from ledger.disk.tier_writer import write_tier
from ledger.model.errors import Unavailable
from ledger.model.facts import Node, Row
from ledger.model.tiers import NOTHING, Link, Tier

MAX_CACHED_FACTS = 400_000  # In all of a process's files together. A fact takes about 250 bytes.
MAX_CACHED_ITEMS = 1000  # A link that has more is read from the file each time.

_COUNT_EVERY_FACTS = 2000
_QUERIES = {link: schema.query_of(link) for link in get_args(Link)}
# A commit is not flushed. A power cut may lose the last ones, and leaves the file as it was before them.
_DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0"
_TEMPORARY = "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF"
_PAGE_CACHE = "PRAGMA cache_size = -16000"
_FAULTS = (sqlite3.Error, ValueError, TypeError)  # The last two are what decoding raises.

_open_files: WeakSet["StateFile"] = WeakSet()


class CannotUseFile(Unavailable):
    """A state's file cannot be read or written."""


class StateFile:
    """One process's copy of one state. With no path it is temporary, and has no name on disk.

    `on_damage` is told if what the file holds turns out to be broken.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.on_damage: Callable[[CannotUseFile], None] = lambda error: None
        self._records: dict[str, StateRecord] = {}
        self._linked: dict[tuple[Link, str], Mapping[str, Any]] = {}
        self._acls: dict[int, Acl] = {}
        self._cached_facts = 0
        self._count_at = _COUNT_EVERY_FACTS
        try:
            self._db = self._connect()
            self.close = finalize(self, self._db.close)
            self._db.executescript(f"{_DURABLE if path else _TEMPORARY}; {_PAGE_CACHE}")
            self.format: int = self._db.execute("PRAGMA user_version").fetchone()[0]
            if not self.format:
                self._db.executescript(f"BEGIN; {schema.TABLES} COMMIT")
                self.format = schema.FORMAT
            self.begin()
        except sqlite3.Error as error:
            raise self._failure(error) from error
        _open_files.add(self)

    def node(self, id: str, /) -> Node | None:
        return (self._records.get(id) or self._load(id)).node

    def rows_of(self, id: str, /) -> Mapping[str, Row]:
        return (self._records.get(id) or self._load(id)).rows

    def version(self, id: str, /) -> int:
        return (self._records.get(id) or self._load(id)).version

    def linked(self, link: Link, key: str, /) -> Mapping[str, Any]:
        if (items := self._linked.get((link, key))) is None:
            found = self.select(f"{_QUERIES[link].all} LIMIT {MAX_CACHED_ITEMS + 1}", key)
            if len(found) > MAX_CACHED_ITEMS:
                items = _ManyItems(self, _QUERIES[link], key)
            else:
                items = {item: decode_value(value) for item, value in found} if found else NOTHING
            self._count(1 + len(found))
            self._linked[link, key] = items
        return items

    def all_nodes(self) -> Iterator[Node]:
        try:
            for id, data in self.scan("SELECT id, data FROM records"):
                if (node := decode_node(id, data)) is not None:
                    yield node
        except _FAULTS as error:
            raise self._failure(error) from error

    def registers(self) -> dict[str, bytes]:
        return dict(self.select("SELECT name, data FROM registers"))

    def select(self, query: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except UnicodeEncodeError:  # No name has half a surrogate pair.
            return []
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def scan(self, query: str, *values: object) -> Iterator[Any]:
        """Read any number of rows, as they were at the first. A file with a name may be written meanwhile."""
        try:
            if self.path is None:
                yield from self._db.execute(query, values)
            else:
                with closing(self._connect()) as db:
                    yield from db.execute(query, values)
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def write(self, tier: Tier, registers: Mapping[str, bytes], tick: Callable[[], None]) -> None:
        """Store the tier that lies on this file, all or nothing, and leave the tier empty.

        Others may read meanwhile. They see no half of it, because the tier hides all that is being written.
        """
        assert tier.below in (None, self), "it would be stored without what lies below it"
        try:
            self.begin()
            write_tier(self._db, tier, tick)
            self._db.executemany("INSERT OR REPLACE INTO registers VALUES (?, ?)", registers.items())
            self._db.commit()
        except BaseException as error:
            self._forget()
            self._db.rollback()
            if isinstance(error, sqlite3.Error):
                raise self._failure(error) from error
            raise
        for table in (tier.nodes, tier.rows, tier.versions):
            for id in table.keys() & self._records.keys():
                del self._records[id]
        for link, key in [each for each in self._linked if each[1] in tier.links[each[0]]]:
            del self._linked[link, key]
        tier.lay_on(self)

    def flush(self) -> None:
        """Move the commits from SQLite's log into the file. It waits for the disk: call it in a thread."""
        try:
            with closing(self._connect()) as db:
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def copy_to(self, path: Path) -> None:
        """Write all that is stored here into an empty file."""
        self._copy(path, lambda other: self._db.backup(other))

    def copy_from(self, path: Path) -> None:
        """Replace all that is stored here with what `copy_to` wrote."""
        self._forget()
        self._copy(path, lambda other: other.backup(self._db))

    def _copy(self, path: Path, backup: Callable[[sqlite3.Connection], None]) -> None:
        try:
            self._db.commit()
            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as other:
                other.executescript(_TEMPORARY)
                backup(other)
            self.begin()
        except sqlite3.Error as error:
            raise CannotUseFile(f"cannot use {path}: {error}") from error

    def begin(self) -> None:
        """Read within one transaction until the next write, which spares each read a lock on the file."""
        if not self._db.in_transaction:
            self._db.execute("BEGIN")

    def _connect(self) -> sqlite3.Connection:
        name = (
            "" if self.path is None else f"{self.path.absolute().as_uri()}?mode=rw"
        )  # It is never made here.
        return sqlite3.connect(name, uri=True, isolation_level=None, check_same_thread=False)

    def _load(self, id: str) -> StateRecord:
        record = NO_RECORD
        try:
            for number, data in self.select("SELECT acl, data FROM records WHERE id = ?", id):
                record = decode_record(id, self._acl(number) if number else (), data)
        except _FAULTS as error:
            raise self._failure(error) from error
        self._count(1 + len(record.rows))
        self._records[id] = record
        return record

    def _acl(self, number: int) -> Acl:
        if (acl := self._acls.get(number)) is None:
            ((data,),) = self.select("SELECT data FROM acls WHERE acl = ?", number)
            acl = self._acls[number] = decode_acl(data)
            self._cached_facts += len(acl)
        return acl

    def _count(self, facts: int) -> None:
        """Count what is about to be cached. When the caches are full, the largest begins anew."""
        self._cached_facts += facts
        if self._cached_facts >= self._count_at:
            self._count_at = self._cached_facts + _COUNT_EVERY_FACTS
            if sum(each._cached_facts for each in _open_files) > MAX_CACHED_FACTS:
                max(_open_files, key=lambda each: each._cached_facts)._forget()

    def _forget(self) -> None:
        self._records = {}
        self._linked = {}
        self._acls = {}
        self._cached_facts = 0
        self._count_at = _COUNT_EVERY_FACTS

    def _failure(self, error: Exception) -> CannotUseFile:
        failure = CannotUseFile(f"cannot use {self.path or 'a temporary file'}: {error}")
        if not isinstance(error, sqlite3.OperationalError | sqlite3.ProgrammingError):  # Such as a full disk.
            self.on_damage(failure)
        return failure


class _ManyItems(Mapping[str, Any]):
    """The items of a link that has too many to cache."""

    def __init__(self, file: StateFile, query: schema.LinkQuery, key: str) -> None:
        self._file = file
        self._query = query
        self._key = key

    def __getitem__(self, item: str) -> Any:
        for (value,) in self._file.select(self._query.one, self._key, item):
            return decode_value(value)
        raise KeyError(item)

    def __iter__(self) -> Iterator[str]:
        return (item for item, _ in self._file.scan(self._query.all, self._key))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return bool(self._file.select(f"{self._query.all} LIMIT 1", self._key))
