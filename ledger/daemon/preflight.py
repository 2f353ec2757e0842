"""The slips that a node refuses to start with, since it would look healthy or report tampering."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ledger.model.errors import Conflict, Invalid, LedgerError, Tampered
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Verifier, split_note
from ledger.service.datadir import DataDir
from ledger.store import log
from ledger.store.database import Database
from ledger.store.files import locked_at_once

logger = logging.getLogger(__name__)

_HAS_LOG = "SELECT to_regnamespace('log') IS NOT NULL"
_MAY_PROJECT = "SELECT current_user, has_table_privilege(to_regclass('projections.builds'), 'INSERT')"


@contextmanager
def sole_node_on(data_dir: DataDir) -> Iterator[None]:
    """Lock the data directory for the length of the block. The kernel unlocks it however the node dies.

    Two nodes on one directory would have one name on the roll, and overwrite each other's `url`.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(locked_at_once(data_dir.path))
        except BlockingIOError:
            raise Conflict(
                f"another acl-ledger is running on {data_dir.path}; give each node a directory of its own",
                field="data-dir",
            ) from None
        except OSError as error:
            logger.warning("cannot lock %s against a second node: %s", data_dir.path, error.strerror)
        yield


def require_embedded_is_meant(data_dir: DataDir, *, key_may_be_new: bool = False) -> None:
    """Refuse to create an embedded database in the data directory of a log that is kept elsewhere.

    A signing key is made after its database, so a key without one has come from another.
    """
    if (data_dir.postgres / "data").exists():
        return
    if data_dir.has_served:
        raise Invalid(
            f"is missing. {data_dir.path} has been used with a database, and holds no embedded one. "
            "If that is lost, bring it back with `acl-ledger restore`",
            field="database",
        )
    if data_dir.signing_key.exists() and not key_may_be_new:
        raise Invalid(
            f"is missing. {data_dir.path} holds the signing key of a database that is not there. "
            "To begin a new log with this key, run `acl-ledger migrate` first",
            field="database",
        )


async def require_not_blank(url: str, data_dir: DataDir) -> None:
    """Refuse a database that was never set up, if the data directory has been used with another."""
    if data_dir.has_served:
        async with await Database.open(url) as db, db.connection() as connection:
            if not await connection.fetchval(_HAS_LOG):
                raise Conflict(
                    f"holds no log, but {data_dir.path} has been used with one. Check the URL. "
                    "If the log is lost, bring it back with `acl-ledger restore`",
                    field="database",
                )


async def require_signed_by(db: Database, key: Verifier, *, field: str) -> None:
    """Refuse a database whose log is another key's from its first checkpoint to its last.

    Anything less is damage, on which a node starts, and halts.
    """
    async with db.connection() as connection:
        if not await connection.fetchval(_HAS_LOG):
            return
        first = await log.read_checkpoint_from(connection, SYSTEM_LEDGER, 0)
        _, (last,) = await log.read_server_and_heads(connection, [SYSTEM_LEDGER])
    if first is None or last is None:
        return
    try:
        signatures = [*split_note(first)[1], *split_note(last)[1]]
    except Tampered:
        return
    own = ledger_key(key, SYSTEM_LEDGER)
    with suppress(Tampered):
        open_checkpoint(last, own)  # Its hand-overs tell of the installation's other keys.
    if not any(Verifier(own.name, each).own(signatures) for each in own.chain.keys):
        theirs = f"{signatures[0].name}+{signatures[0].key_id.hex()}"
        raise Conflict(
            f"its log is signed by another key, {quoted(theirs)}, and not by {own.name}+{own.key_id.hex()}. "
            "This is the wrong key or the wrong database, or else the whole log has been replaced",
            field=field,
        )


async def find_projector_fault(url: str, key: Verifier) -> str | None:
    """Say why a projector cannot work with this URL, if it cannot. Another node's may be doing the work."""
    try:
        async with await Database.open(url) as db:
            async with db.connection() as connection:
                ((login, may_project),) = await connection.fetch(_MAY_PROJECT)
            await require_signed_by(db, key, field="projector-database")
    except LedgerError as error:
        return f"this node's projector cannot use its database ({error})"
    if may_project:
        return None
    return (
        f"the login {login} may not write the projections. "
        "Give --projector-database a login that may, or give --no-projector and run one elsewhere"
    )
