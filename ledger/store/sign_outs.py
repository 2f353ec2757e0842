"""The console's sessions that were ended early. Each is kept until its cookie has expired anyway."""

from ledger.store.database import Connection

_ADD = """
    WITH expired AS (DELETE FROM nodes.sign_outs WHERE kept_until < pg_catalog.now())
    INSERT INTO nodes.sign_outs (session, kept_until)
    VALUES ($1, pg_catalog.now() + pg_catalog.make_interval(secs => $2)) ON CONFLICT DO NOTHING
"""
_HAS = "SELECT EXISTS (SELECT FROM nodes.sign_outs WHERE session = $1)"


async def add(connection: Connection, session: bytes, kept_seconds: float) -> None:
    await connection.execute(_ADD, session, kept_seconds)


async def has(connection: Connection, session: bytes) -> bool:
    return bool(await connection.fetchval(_HAS, session))
