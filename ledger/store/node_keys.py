"""The SQL behind `ledger.service.keys`. What is read here is not yet trusted."""

from typing import NamedTuple

from ledger.store.database import Connection

# It need not wait for a standby: a node enrols again and again, and a rotation's own commit comes later.
_SAVE = """
    INSERT INTO nodes.keys AS stored
    SELECT $1, $2, $3, $4, $5 WHERE pg_catalog.set_config('synchronous_commit', 'local', true) IS NOT NULL
    ON CONFLICT (signing_key, node_key) DO UPDATE SET node = excluded.node, signature = excluded.signature
    WHERE (stored.node, stored.signature) <> (excluded.node, excluded.signature)
"""
_READ = "SELECT node_key, node, signature FROM nodes.keys WHERE signing_key = $1 ORDER BY node"
_PARCEL = "SELECT parcel FROM nodes.keys WHERE signing_key = $1 AND node_key = $2"


class Enrolment(NamedTuple):
    """A node's public key, and a signing key's word that the node may be sent the next one."""

    node_key: bytes
    node: str
    signature: bytes


async def save(
    connection: Connection, signing_key: bytes, enrolment: Enrolment, parcel: bytes | None = None
) -> None:
    await connection.execute(_SAVE, signing_key, *enrolment, parcel)


async def read(connection: Connection, signing_key: bytes) -> list[Enrolment]:
    return [Enrolment(*row) for row in await connection.fetch(_READ, signing_key)]


async def read_parcel(connection: Connection, signing_key: bytes, node_key: bytes) -> bytes | None:
    parcel: bytes | None = await connection.fetchval(_PARCEL, signing_key, node_key)
    return parcel
