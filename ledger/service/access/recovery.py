"""The way back in when every admin token is lost. It leaves the same trace as any other token, and a note."""

import os
import socket

from ledger.model.errors import Conflict
from ledger.model.events import TokenIssued
from ledger.model.names import SYSTEM
from ledger.model.verdicts import APPLIED
from ledger.proofs.note import Signer
from ledger.service.access import tokens
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Submission
from ledger.service.datadir import DataDir, write_secret_once
from ledger.service.service import Service
from ledger.store.database import Database
from ledger.store.files import sync
from ledger.store.schema import require_current


async def recover_admin_token(db: Database, signer: Signer, data_dir: DataDir) -> str:
    """Issue an admin token, write it to the data directory, and return its id.

    The old file is replaced only once the new token works.
    """
    async with db.connection() as connection:
        await require_current(connection)
    service = Service(db, signer, data_dir)
    token = tokens.new_token()
    await service.refresh(OPERATOR, service.system)
    if service.system.size == 0:
        raise Conflict("has no log yet; `serve` writes the first admin token", field="database")
    event = TokenIssued(
        actor=SYSTEM,
        token_id=tokens.id_of(token),
        sha256=tokens.hash_of(token),
        name="recovered-admin",
        scopes=("admin",),
        note=f"recover-token, run with the signing key by user id {os.getuid()} on {socket.gethostname()}",
    )
    draft = data_dir.admin_token.with_suffix(".new")
    draft.unlink(missing_ok=True)
    write_secret_once(draft, token)
    await service.append(OPERATOR, service.system, Submission([event], lambda *_: APPLIED, OPERATOR.name))
    await service.drain()
    draft.replace(data_dir.admin_token)
    sync(data_dir.path)
    return event.token_id
