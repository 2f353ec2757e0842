"""Verifying a ledger in its database: the guards, the log and the projections. It needs only a public key."""

from collections.abc import Callable, Sequence
from contextlib import aclosing

from ledger.model.entries import decode_entry
from ledger.model.errors import NotFound, Tampered
from ledger.model.events import LedgerCreated
from ledger.model.fold import CannotFold
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.proofs.checkpoint import Checkpoint
from ledger.proofs.keys import installation_key, ledger_key
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import log, verified
from ledger.store.database import Connection, Database
from ledger.store.guards import audit_guards, audit_login
from ledger.store.inspection import Inspection, read_extent
from ledger.store.schema import migrations, pending_migrations, require_current
from ledger.wire.verification import Fault, Progress, Verification
from projections.engine.compare import compare


async def verify_ledger(
    db: Database,
    name: str,
    verifier: Verifier,
    known: Sequence[Checkpoint] = (),
    report: Callable[[Progress], object] = lambda progress: None,
) -> Verification:
    """Verify a ledger's guards, log and projections, and return the faults.

    Safe during writes. The log has to extend `known`, checkpoints from outside the database.
    """
    async with db.connection() as connection:
        if await pending_migrations(connection) != list(migrations()):  # If all is gone, the audit says so.
            await require_current(connection)
        guards = await audit_guards(connection)
        warnings = guards.missing + await audit_login(connection)
    inspection = Inspection(name, verifier, known)
    faults: list[Fault] = []
    try:
        await _verify_log(db, name, inspection, report)
        total = inspection.size
        if name == SYSTEM_LEDGER or total == 0:
            faults += await _lacking_ledgers(db, name, verifier)
        if total == 0 and not faults:
            raise NotFound(f"there is no ledger {quoted(name)}", field="ledger")
        mismatches = await compare(
            db, name, verifier, lambda done: report(Progress("projections", min(done, total), total))
        )
        faults += [Fault("projections", str(each), each.position) for each in mismatches]
    except (Tampered, CannotFold) as error:
        faults += [Fault("log", str(error), error.position)]
    except Exception as error:
        if not guards.broken or isinstance(error, NotFound):
            raise
        # With a table or a column gone, failing to read the log is an answer and not an error.
        faults += [Fault("guards", f"the log cannot be read: {error}")]
    faults += [Fault("guards", detail) for detail in guards.broken]
    checkpoint = None if inspection.checkpoint is None else inspection.checkpoint.decode()
    return Verification(name, verifier.vkey, checkpoint, faults, warnings)


async def _verify_log(
    db: Database, name: str, inspection: Inspection, report: Callable[[Progress], object]
) -> None:
    async with db.connection() as connection:
        extent = await read_extent(connection, name)
    while inspection.size < extent.size:
        async with db.connection() as connection:
            await inspection.step(connection, extent.size)
        report(Progress("log", inspection.size, extent.size))
    async with db.connection() as connection:
        await inspection.finish(connection, extent)


async def _lacking_ledgers(db: Database, name: str, verifier: Verifier) -> list[Fault]:
    """Report the listed ledgers that the database lacks.

    A ledger is written before it is listed, so one that is just being created is not among these.
    """
    system = ledger_key(installation_key(verifier), SYSTEM_LEDGER)
    async with db.connection() as connection:
        listed = {each for each in await _listed(connection, system) if name in (each, SYSTEM_LEDGER)}
        lacking = listed.difference(await log.read_heads(connection, listed))
    return [
        Fault("ledgers", f"ledger {each}: the system ledger lists it, but the database lacks it")
        for each in sorted(lacking)
    ]


async def _listed(connection: Connection, system: Verifier) -> list[str]:
    names: list[str] = []
    for _, head in (await log.read_heads(connection, [SYSTEM_LEDGER])).values():
        async with aclosing(verified.follow(connection, SYSTEM_LEDGER, system, Frontier(), head)) as chunks:
            async for chunk in chunks:
                events = (decode_entry(data).event for data in chunk.entries)
                names += (event.name for event in events if isinstance(event, LedgerCreated))
    return names
