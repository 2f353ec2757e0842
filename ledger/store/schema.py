"""The SQL that this release ships, and whether a database has had all of it."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ledger.model.errors import Conflict
from ledger.store.database import Connection

_IN_WHEEL = Path(__file__).with_name("sql")
SQL_DIRECTORY = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "migrations"

_BEGUN = """
    SELECT EXISTS (
        SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'log' AND tablename = 'migrations')
"""
_APPLIED = "SELECT number, name, sha256 FROM ONLY log.migrations ORDER BY number"


@dataclass(frozen=True)
class Migration:
    number: int
    name: str
    sql: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.sql.encode()).hexdigest()


@cache
def migrations() -> tuple[Migration, ...]:
    """The migrations that this release ships, in order."""
    paths = sorted(SQL_DIRECTORY.glob("[0-9][0-9][0-9][0-9]_*.sql"))
    return tuple(Migration(int(path.name[:4]), path.stem, path.read_text("utf-8")) for path in paths)


@cache
def guard_sql(name: str) -> str:
    return (SQL_DIRECTORY / "guards" / f"{name}.sql").read_text("utf-8")


async def pending_migrations(connection: Connection) -> list[Migration]:
    """List the migrations that the database has not had.

    Raises `Conflict` if the database has had a migration that this release does not ship.
    """
    pending = {migration.number: migration for migration in migrations()}
    applied = await connection.fetch(_APPLIED) if await connection.fetchval(_BEGUN) else []
    for number, name, sha256 in applied:
        if number not in pending:
            raise Conflict(
                f"its schema is newer than this release (it has {name}); upgrade acl-ledger", field="database"
            )
        if (expected := pending.pop(number).sha256) != sha256:
            raise Conflict(
                f"migration {name} has the checksum {sha256}; expected {expected}", field="database"
            )
    return list(pending.values())


async def require_current(connection: Connection) -> None:
    """Raise `Conflict` unless the database has had every migration.

    Only reads, so any of the three logins can call it, also on a standby.
    """
    if pending := await pending_migrations(connection):
        raise Conflict(
            f"migration {pending[0].name} has not been applied; run `acl-ledger migrate`", field="database"
        )
