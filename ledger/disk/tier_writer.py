"""Writing a tier into the tables of a state's file, within a transaction that the caller ends."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from itertools import chain
from typing import Any

from ledger.disk import schema
from ledger.disk.records import NO_RECORD, Acl, StateRecord, encode, encode_record, encode_value
from ledger.model.tiers import Tier

_PUT_RECORD = """
    INSERT INTO records VALUES (?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
    SET parent = excluded.parent, owner = excluded.owner, acl = excluded.acl, data = excluded.data
"""
_UNUSED_ACLS = "SELECT acl FROM released WHERE NOT EXISTS (SELECT 1 FROM records WHERE acl = released.acl)"
_ROWS_AT_ONCE = 200


def write_tier(db: sqlite3.Connection, tier: Tier, tick: Callable[[], None]) -> None:
    """`tick` is called for each row, and never within a statement."""
    _write_records(db, tier, tick)
    _write_links(db, tier, tick)
    unused = db.execute(_UNUSED_ACLS).fetchall()
    _execute(db, "DELETE FROM grantees WHERE acl = ?", unused, tick)
    _execute(db, "DELETE FROM acls WHERE acl = ?", unused, tick)
    db.execute("DELETE FROM released")


def _write_records(db: sqlite3.Connection, tier: Tier, tick: Callable[[], None]) -> None:
    numbers: dict[Acl, int | None] = {(): None}
    gone = []

    def rows() -> Iterator[tuple[Any, ...]]:
        for id in dict.fromkeys(chain(tier.nodes, tier.rows, tier.versions)):
            record = StateRecord(node := tier.node(id), tier.rows_of(id), tier.version(id))
            if node is None and record == NO_RECORD:
                tick()
                gone.append((id,))
                continue
            acl, data = encode_record(record)
            if (number := numbers.get(acl, 0)) == 0:
                number = numbers[acl] = _number_of(db, acl, tick)
            yield id, node and node.parent, node and node.owner, number, bytearray(data)  # It binds faster.

    _execute(db, _PUT_RECORD, rows(), tick)
    _execute(db, "DELETE FROM records WHERE id = ?", gone, tick)


def _number_of(db: sqlite3.Connection, acl: Acl, tick: Callable[[], None]) -> int:
    """Find an ACL, or store it."""
    data = encode(acl)
    digest = sha256(data).digest()
    number: int
    for (number,) in db.execute("SELECT acl FROM acls WHERE digest = ?", (digest,)).fetchall():
        return number
    ((number,),) = db.execute("INSERT INTO acls VALUES (NULL, ?, ?) RETURNING acl", (digest, data)).fetchall()
    _execute(db, "INSERT INTO grantees VALUES (?, ?)", ((principal, number) for principal, _, _ in acl), tick)
    return number


def _write_links(db: sqlite3.Connection, tier: Tier, tick: Callable[[], None]) -> None:
    gone = []

    def rows() -> Iterator[tuple[Any, ...]]:
        for link in tier.links.keys() - schema.DERIVED.keys():
            for key, items in tier.links[link].items():
                for item, value in items.items():
                    if value is None:
                        gone.append((link, key, item))
                    else:
                        yield link, key, item, encode_value(value)

    _execute(db, "INSERT OR REPLACE INTO links VALUES (?, ?, ?, ?)", rows(), tick)
    _execute(db, "DELETE FROM links WHERE link = ? AND key = ? AND item = ?", gone, tick)


def _execute(
    db: sqlite3.Connection, statement: str, rows: Iterable[tuple[Any, ...]], tick: Callable[[], None]
) -> None:
    some = []
    for row in rows:
        tick()
        some.append(row)
        if len(some) == _ROWS_AT_ONCE:
            db.executemany(statement, some)
            some = []
    db.executemany(statement, some)
