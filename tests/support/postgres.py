"""Reaching a test's database directly, as its admins can."""

from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import asyncpg

# What a login that only reads must not be able to do.
WRITES = (
    "SELECT log.append('a', 1, '{x}', '{x}', '{NULL}', '{}', '{}', '{}', 'x')",
    "SELECT log.lock('a', '{}')",
    "SELECT projections.request_rebuild('a', 'acl')",
    "SELECT nextval('projections.builds_id_seq')",
    "DELETE FROM projections.builds",
    "DELETE FROM nodes.roll",
    "DELETE FROM witness.cosignatures",
    "BEGIN; LOCK TABLE log.entries IN SHARE MODE",
)
_GUARDS = """
    ALTER EVENT TRIGGER log_guard_start {state};
    ALTER EVENT TRIGGER log_guard_drop {state};
    ALTER EVENT TRIGGER log_guard_end {state};
"""
_TRIGGERS = "".join(
    f"ALTER TABLE log.{table} {{state}} TRIGGER refuse_row, {{state}} TRIGGER refuse_statement;"
    for table in ("entries", "hashes", "checkpoints")
)


@asynccontextmanager
async def connected(url):
    connection = await asyncpg.connect(url, statement_cache_size=0)
    try:
        yield connection
    finally:
        await connection.close()


async def execute(url, sql, *arguments):
    async with connected(url) as connection:
        return await connection.execute(sql, *arguments)


async def tamper(admin_url, sql, *arguments):
    """Do as a superuser can: lift the guards, run the SQL and put them back, all in one transaction."""
    async with connected(admin_url) as connection, connection.transaction():
        await connection.execute((_GUARDS + _TRIGGERS).format(state="DISABLE"))
        status = await connection.execute(sql, *arguments)
        await connection.execute((_TRIGGERS + _GUARDS).format(state="ENABLE ALWAYS"))
    return status


def with_database(url, name):
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}/{name}?{parts.query}"


def with_login(url, name, password):
    parts = urlsplit(url)
    return f"{parts.scheme}://{name}:{password}@{parts.netloc.rpartition('@')[2]}{parts.path}?{parts.query}"
