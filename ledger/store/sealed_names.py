"""The SQL of display names and of their keys. What is read here is not yet trusted."""

from collections.abc import AsyncIterator, Collection, Sequence

from ledger.proofs.sealed_names import NameKey, SealedNames
from ledger.store.database import Connection

ROWS_AT_ONCE = 1000
LOCK_SECONDS = 5

_SELECT = "SELECT principal, position, generation, key_id, ciphertext FROM names.sealed WHERE ledger = $1"
_UPSERT = """
    INSERT INTO names.sealed (ledger, principal, position, generation, key_id, ciphertext)
    SELECT $1, * FROM unnest($2::text[], $3::bigint[], $4::bigint[], $5::bytea[], $6::bytea[])
    ON CONFLICT (ledger, principal) DO UPDATE SET
        position = excluded.position, generation = excluded.generation,
        key_id = excluded.key_id, ciphertext = excluded.ciphertext
"""
_DELETE = "DELETE FROM names.sealed WHERE ledger = $1 AND principal = ANY($2)"
_KEYS = "SELECT generation, secret FROM names.keys WHERE ledger = $1"
_LOCK_KEYS = f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'; LOCK TABLE names.keys IN ACCESS EXCLUSIVE MODE"
_OTHER_KEYS = "SELECT ledger, generation, secret FROM names.keys WHERE ledger <> $1"


async def read(connection: Connection, ledger: str, principals: Sequence[str]) -> list[SealedNames]:
    rows = await connection.fetch(f"{_SELECT} AND principal = ANY($2)", ledger, principals)
    return [SealedNames(*row) for row in rows]


async def read_all(connection: Connection, ledger: str) -> AsyncIterator[list[SealedNames]]:
    """Yield all of a ledger's rows, some at a time."""
    query = f"{_SELECT} AND principal > $2 ORDER BY principal LIMIT {ROWS_AT_ONCE}"
    after = ""
    while rows := await connection.fetch(query, ledger, after):
        yield [SealedNames(*row) for row in rows]
        after = rows[-1]["principal"]


async def save(connection: Connection, ledger: str, rows: Sequence[SealedNames]) -> None:
    if rows:
        await connection.execute(_UPSERT, ledger, *zip(*rows, strict=True))


async def delete(connection: Connection, ledger: str, principals: Sequence[str]) -> None:
    if principals:
        await connection.execute(_DELETE, ledger, principals)


async def read_keys(connection: Connection, ledger: str) -> set[NameKey]:
    """Read a ledger's keys. Within a transaction, nobody can then replace them until it ends."""
    keys = (NameKey(*row) for row in await connection.fetch(_KEYS, ledger))
    return {key for key in keys if key.is_well_formed}


async def lock_keys(connection: Connection) -> None:
    """Keep everyone else from the keys until the transaction ends. A running pg_dump makes this fail."""
    await connection.execute(_LOCK_KEYS)


async def replace_keys(connection: Connection, ledger: str, keys: Collection[NameKey]) -> None:
    """Give a ledger exactly these keys, under `lock_keys`. A DELETE would leave the old ones in the file."""
    rows = [tuple(row) for row in await connection.fetch(_OTHER_KEYS, ledger)]
    rows += ((ledger, *key) for key in keys)
    await connection.execute("TRUNCATE names.keys")
    # A server can be set to log a statement's parameters, but never logs the data of a COPY.
    await connection.copy_records_to_table(
        "keys", schema_name="names", columns=("ledger", "generation", "secret"), records=rows
    )
