"""The SQL of witnesses' cosignatures. What is read here is not yet trusted."""

from ledger.store.database import Connection

_READ = "SELECT vkey, note FROM witness.cosignatures WHERE ledger = $1"
_UPSERT = """
    INSERT INTO witness.cosignatures AS stored (ledger, vkey, size, note) VALUES ($1, $2, $3, $4)
    ON CONFLICT (ledger, vkey) DO UPDATE SET size = excluded.size, note = excluded.note
    WHERE stored.size <= excluded.size
"""


async def read(connection: Connection, ledger: str) -> dict[str, bytes]:
    """Each witness's last cosigned checkpoint, by the witness's vkey."""
    return {row[0]: row[1] for row in await connection.fetch(_READ, ledger)}


async def save(connection: Connection, ledger: str, vkey: str, size: int, note: bytes) -> None:
    """Store a witness's cosigned checkpoint, unless a larger one is stored."""
    await connection.execute(_UPSERT, ledger, vkey, size, note)
