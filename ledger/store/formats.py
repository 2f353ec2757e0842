"""The SQL behind `ledger.service.upgrade`."""

from datetime import datetime
from typing import NamedTuple

from ledger.model.entries import FORMAT
from ledger.store.database import Connection

# The release of format 1 gives its sessions this `application_name`.
_READ = f"""
    SELECT pg_catalog.pg_postmaster_start_time(),
        EXISTS (SELECT FROM nodes.formats WHERE format = {FORMAT}),
        EXISTS (SELECT FROM pg_catalog.pg_stat_activity
            WHERE datname = pg_catalog.current_database() AND application_name = 'acl-ledger'),
        EXISTS (SELECT FROM nodes.roll WHERE node <> $1 AND server IS NOT NULL)
"""
_ALLOW = f"INSERT INTO nodes.formats VALUES ({FORMAT}) ON CONFLICT DO NOTHING"


class FormatStatus(NamedTuple):
    server: datetime
    is_allowed: bool
    has_earlier_sessions: bool
    has_other_nodes: bool


async def read(connection: Connection, node: str) -> FormatStatus:
    (row,) = await connection.fetch(_READ, node)
    return FormatStatus(*row)


async def allow(connection: Connection) -> None:
    """Record that entries of this release's format may be written."""
    await connection.execute(_ALLOW)
