"""A list, a dict, a set and a sort that move to temporary files as they grow, and so stay small in memory.

Each is told the type of its values. What is read back may be a copy, with its times in UTC, so a value that
has been changed must be stored again.
"""

import heapq
import pickle
import sqlite3
import tempfile
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import IO, Any, Generic, Self, TypeVar
from weakref import finalize

import msgspec

from ledger.model.errors import Unavailable

MAX_IN_MEMORY = 20_000  # Items of one collection.
CHUNK_ITEMS = 250  # So many are read at a time.

_FILTER_BYTES = 2**23
_PICKLED = b"\xc1"  # No MessagePack begins with it.
_TABLE = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8000;
    CREATE TABLE items (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);
    BEGIN;
"""
_PUT = "INSERT OR FAIL INTO items VALUES {} ON CONFLICT (key) DO UPDATE SET value = excluded.value"
_ABSENT: Any = object()

_T = TypeVar("_T")

_pack = msgspec.msgpack.Encoder().encode


class SpillList(Generic[_T]):
    """A list that is only added to, and is read in order."""

    def __init__(self, type: Any, items: Iterable[_T] = ()) -> None:
        self._type = list[type]
        self._tail: list[_T] = []
        self._stored = 0  # How many items are in the file, before those of the tail.
        self._offsets = [0]  # Where each chunk begins, and where the last ends.
        self._file: IO[bytes] | None = None
        self += items

    def append(self, item: _T) -> None:
        self._tail.append(item)
        if len(self._tail) >= MAX_IN_MEMORY:
            self._spill()

    def __iadd__(self, items: Iterable[_T]) -> Self:
        for item in items:
            self.append(item)
        return self

    def __len__(self) -> int:
        return self._stored + len(self._tail)

    def __iter__(self) -> Iterator[_T]:
        return self.part(0, len(self))

    def __reversed__(self) -> Iterator[_T]:
        stop = len(self)
        while stop:
            start, items = self._chunk_at(stop - 1)
            yield from reversed(items[: stop - start])
            stop = start

    def part(self, start: int, stop: int) -> Iterator[_T]:
        """Yield what a slice would hold."""
        while start < min(stop, len(self)):
            first, items = self._chunk_at(start)
            some = items[start - first : stop - first]
            yield from some
            start += len(some)

    def _chunk_at(self, index: int) -> tuple[int, list[_T]]:
        """Return the items around an index, after the index of the first of them."""
        if self._file is None or index >= self._stored:
            return self._stored, self._tail
        number = index // CHUNK_ITEMS
        start, end = self._offsets[number : number + 2]
        with temporary_files():
            self._file.seek(start)
            return number * CHUNK_ITEMS, _decode(self._file.read(end - start), self._type)

    def _spill(self) -> None:
        count = len(self._tail) - len(self._tail) % CHUNK_ITEMS
        with temporary_files():
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                finalize(self, self._file.close)
            self._file.seek(self._offsets[-1])
            for chunk in in_batches(self._tail[:count], CHUNK_ITEMS):
                self._offsets.append(self._offsets[-1] + self._file.write(_encode(chunk)))
        self._stored += count
        self._tail = self._tail[count:]


class SpillDict(MutableMapping[str, _T]):
    """A dict by text, in the order in which its keys were first set. None may be added while it is listed."""

    def __init__(self, type: Any) -> None:
        self._type = type
        self._recent: dict[str, _T] = {}
        self._db: sqlite3.Connection | None = None
        self._filter = bytearray()  # A bit is set by each stored key's hash, so most others need no query.

    def get(self, key: str, default: Any = None) -> Any:
        if key in self._recent:
            return self._recent[key]
        if self._db is not None:
            code = hash(key)
            if self._filter[(code >> 3) % _FILTER_BYTES] & (1 << (code & 7)):
                for (data,) in self._run("SELECT value FROM items WHERE key = ?", _stored(key)):
                    return _decode(data, self._type)
        return default

    def __getitem__(self, key: str) -> _T:
        value: _T = self.get(key, _ABSENT)
        if value is _ABSENT:
            raise KeyError(key)
        return value

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, str) and self.get(key, _ABSENT) is not _ABSENT

    def __setitem__(self, key: str, value: _T) -> None:
        self._recent[key] = value
        if len(self._recent) >= MAX_IN_MEMORY:
            self._spill()

    def setdefault(self, key: str, default: _T) -> _T:
        value: _T = self.get(key, _ABSENT)
        if value is _ABSENT:
            value = self[key] = default
        return value

    def __delitem__(self, key: str) -> None:
        if key not in self:
            raise KeyError(key)
        self._recent.pop(key, None)
        self._run("DELETE FROM items WHERE key = ?", _stored(key))

    def __bool__(self) -> bool:
        return bool(self._recent or self._run("SELECT 1 FROM items LIMIT 1"))

    def __len__(self) -> int:
        if self._db is None:
            return len(self._recent)
        self._spill()
        return int(self._run("SELECT count(*) FROM items")[0][0])

    def __iter__(self) -> Iterator[str]:
        if self._db is None:
            return iter(self._recent)
        keys = (key for _, key in self._scan("key"))
        return (key if isinstance(key, str) else key.decode(errors="surrogatepass") for key in keys)

    def values(self) -> Iterator[_T]:  # type: ignore[override]
        if self._db is None:
            return iter(self._recent.values())
        return (_decode(data, self._type) for _, data in self._scan("value"))

    def _scan(self, column: str) -> Iterator[tuple[int, Any]]:
        self._spill()
        query = f"SELECT rowid, {column} FROM items WHERE rowid > ? ORDER BY rowid LIMIT {CHUNK_ITEMS}"
        after = 0
        while rows := self._run(query, after):
            yield from rows
            after = rows[-1][0]

    def _run(self, query: str, *values: object) -> list[Any]:
        try:
            return [] if self._db is None else self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise _no_room(error) from error

    def _spill(self) -> None:
        with temporary_files():
            if self._db is None:
                self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
                finalize(self, self._db.close)
                self._db.executescript(_TABLE)
                self._filter = bytearray(_FILTER_BYTES)
            # One statement for many rows, and `bytearray`, which needs no adapter, halve the time.
            for keys in in_batches(self._recent, CHUNK_ITEMS):
                cells = [
                    cell for key in keys for cell in (_stored(key), bytearray(_encode(self._recent[key])))
                ]
                self._db.execute(_PUT.format(", ".join(["(?, ?)"] * len(keys))), cells)
        bits = self._filter
        for code in map(hash, self._recent):
            bits[(code >> 3) % _FILTER_BYTES] |= 1 << (code & 7)
        self._recent = {}


class SpillSet(SpillDict[bool]):
    """A set of texts, in the order in which they were first added."""

    def __init__(self, keys: Iterable[str] = ()) -> None:
        super().__init__(bool)
        for key in keys:
            self.add(key)

    def add(self, key: str) -> None:
        self[key] = True


def spill_sorted(type: Any, items: Iterable[_T], key: Callable[[_T], Any] | None = None) -> Iterator[_T]:
    """Sort as `sorted` does. All the items have been read when it returns."""
    stored: SpillList[_T] = SpillList(type)
    runs = []
    for run in in_batches(items, 5 * MAX_IN_MEMORY):
        run.sort(key=key)
        runs.append(stored.part(len(stored), len(stored) + len(run)))
        stored += run
    return iter(heapq.merge(*runs, key=key))  # type: ignore[arg-type]


def in_batches(items: Iterable[_T], size: int) -> Iterator[list[_T]]:
    rest = iter(items)
    while batch := list(islice(rest, size)):
        yield batch


@contextmanager
def temporary_files() -> Iterator[None]:
    """Say what to do if the block fails to write or read one, as on a full disk."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise _no_room(error) from error


def _no_room(error: Exception) -> Unavailable:
    return Unavailable(f"cannot use a temporary file: {error}; set TMPDIR to a folder that has room")


def _stored(key: str) -> str | bytes:
    return (
        key if key.isascii() else key.encode("utf-8", "surrogatepass")
    )  # As text, it would have to be valid.


def _encode(value: object) -> bytes:
    try:
        return _pack(value)
    except (UnicodeEncodeError, OverflowError):  # Half a surrogate pair, or a number of over 64 bits.
        return _PICKLED + pickle.dumps(value)


def _decode(data: bytes, type: Any) -> Any:
    return pickle.loads(data[1:]) if data[:1] == _PICKLED else _decoder(type)(data)


@cache
def _decoder(type: Any) -> Callable[[bytes], Any]:
    return msgspec.msgpack.Decoder(type).decode
