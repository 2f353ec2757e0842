"""The logins of the embedded server. Their random passwords are in logins.json, beside the cluster."""

import secrets
from pathlib import Path
from urllib.parse import quote

import msgspec

from ledger.store.database import Database
from ledger.store.files import replace_durably
from ledger.store.roles import Roles, Urls

DATABASE = "acl_ledger"
ADMIN_LOGIN = "ledger_admin"
SERVICE_LOGIN = "ledger_service"
PROJECTOR_LOGIN = "ledger_projector"
READER_LOGIN = "ledger_reader"
READER_CONNECTIONS = 20  # The rest are left for the service.


def new_passwords() -> dict[str, str]:
    """Make the passwords of the logins that a cluster is created with."""
    return {login: secrets.token_hex(32) for login in (ADMIN_LOGIN, SERVICE_LOGIN, PROJECTOR_LOGIN)}


def creation_statements(passwords: dict[str, str]) -> list[str]:
    return [
        f"CREATE DATABASE {DATABASE}",
        f"CREATE ROLE {SERVICE_LOGIN} LOGIN",
        f"CREATE ROLE {PROJECTOR_LOGIN} LOGIN",
        *(f"ALTER ROLE {login} PASSWORD '{password}'" for login, password in passwords.items()),
    ]


def save_passwords(directory: Path, passwords: dict[str, str]) -> None:
    replace_durably(directory / "logins.json", msgspec.json.encode(passwords), mode=0o600)


async def add_reader(directory: Path, socket: str) -> None:
    """Give a running cluster the login that only reads, unless it has it. The first release made none.

    The password is saved last, so after a crash this begins again.
    """
    passwords = _read_passwords(directory)
    if READER_LOGIN in passwords:
        return
    password = secrets.token_hex(32)
    async with await Database.open(urls_of(directory, socket).admin) as db, db.connection() as connection:
        if await connection.fetchval("SELECT to_regrole($1) IS NULL", READER_LOGIN):
            await connection.execute(f"CREATE ROLE {READER_LOGIN}")
        await connection.execute(
            f"ALTER ROLE {READER_LOGIN} LOGIN CONNECTION LIMIT {READER_CONNECTIONS} PASSWORD '{password}'"
        )
        # pg_dump also reads the tables that the operator has added.
        await connection.execute(f"GRANT pg_read_all_data TO {READER_LOGIN}")
    save_passwords(directory, passwords | {READER_LOGIN: password})


def urls_of(directory: Path, socket: str) -> Urls:
    urls = {
        login: f"postgresql://{login}:{password}@/{DATABASE}?host={quote(socket)}&port=5432"
        for login, password in _read_passwords(directory).items()
    }
    reader = READER_LOGIN if READER_LOGIN in urls else None
    roles = Roles(SERVICE_LOGIN, PROJECTOR_LOGIN, reader, are_sole_users=True)
    return Urls(urls[ADMIN_LOGIN], urls[SERVICE_LOGIN], urls[PROJECTOR_LOGIN], roles, urls.get(READER_LOGIN))


def _read_passwords(directory: Path) -> dict[str, str]:
    return msgspec.json.decode((directory / "logins.json").read_bytes(), type=dict[str, str])
