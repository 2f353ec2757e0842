"""Verifying a ledger in its database: the guards, the log and the projections. It needs only a public key."""

from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress

from ledger.model.divergence import describe_divergence
from ledger.model.entries import decode_entry
from ledger.model.errors import NotFound, Tampered
from ledger.model.events import LedgerCreated
from ledger.model.fold import CannotFold
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.proofs.checkpoint import Checkpoint, learn_earlier_keys, open_checkpoint, signing_key
from ledger.proofs.keys import installation_key, ledger_key
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.service.integrity.name_audit import audit_names
from ledger.store import log, verified
from ledger.store.database import Connection, Database
from ledger.store.guards import audit_guards, audit_login
from ledger.store.inspection import Inspection, read_extent
from ledger.store.schema import migrations, pending_migrations, require_current
from ledger.wire.verification import ComparedBuild, Fault, Progress, Verification
from projections.engine import builds
from projections.engine.compare import Coverage, compare

MAX_STORED_HASHES = 20_000  # More than one commit adds.


async def verify_ledger(
    db: Database,
    name: str,
    verifier: Verifier,
    known: Sequence[Checkpoint] = (),
    report: Callable[[Progress], object] = lambda progress: None,
    *,
    replica: Database | None = None,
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
    coverage = Coverage([], ["the projections, since the log has to be sound for that"])
    try:
        await learn_keys(db, name, verifier)
        keys = len(verifier.chain.keys)
        await _verify_log(db, name, inspection, report)
        if inspection.checkpoint and open_checkpoint(inspection.checkpoint, verifier).key_number < keys:
            warnings.append(
                "the key has been rotated, but a retired one has signed this ledger's last checkpoint. "
                "Unless a rotation is under way, compare the ledger with a mirror"
            )
        total = inspection.size
        if name == SYSTEM_LEDGER or total == 0:
            faults += await _ledger_faults(db, name, verifier)
        if total == 0 and not faults:
            raise NotFound(f"there is no ledger {quoted(name)}", field="ledger")
        async with db.connection() as connection:
            names = await audit_names(connection, name, inspection.namings, total)
        faults += names.faults
        warnings += names.warnings
        coverage = await compare(
            db,
            name,
            verifier,
            lambda done: report(Progress("projections", min(done, total), total)),
            replica=replica,
        )
        faults += [_projection_fault(name, each) for each in coverage.compared if not each.is_sound]
    except (Tampered, CannotFold) as error:
        faults += [Fault("log", str(error), error.position, await _stored_hashes(db, name, inspection))]
    except Exception as error:
        if not guards.broken or isinstance(error, NotFound):
            raise
        # With a table or a column gone, failing to read the log is an answer and not an error.
        faults += [Fault("guards", f"the log cannot be read: {error}")]
    faults += [Fault("guards", detail) for detail in guards.broken]
    checkpoint = None if inspection.checkpoint is None else inspection.checkpoint.decode()
    key = verifier if inspection.checkpoint is None else signing_key(inspection.checkpoint, verifier)
    return Verification(
        name, key.vkey, checkpoint, faults, warnings, coverage.compared, coverage.not_compared
    )


async def learn_keys(db: Database, name: str, verifier: Verifier) -> None:
    """Learn of the installation's other keys, so that any one of them verifies the whole log."""
    async with db.connection() as connection:
        _, (system, own) = await log.read_server_and_heads(connection, [SYSTEM_LEDGER, name])
    with suppress(Tampered):  # That is for the system ledger's own verification to report.
        open_checkpoint(system or b"", ledger_key(installation_key(verifier), SYSTEM_LEDGER))
    learn_earlier_keys(own, verifier)


def _projection_fault(name: str, build: ComparedBuild) -> Fault:
    where = "in the replica, " if build.in_replica else ""
    cause = describe_divergence(build.projection, build.differs_at)
    detail = f"ledger {name}: {where}{cause}; `acl-ledger rebuild {build.projection}` mends it"
    return Fault("projections", detail, build.differs_at)


async def _stored_hashes(db: Database, name: str, inspection: Inspection) -> tuple[bytes, ...]:
    """Read the leaf hashes of the entries that the inspection could not tell apart, if there are any."""
    suspects = inspection.suspects[:MAX_STORED_HASHES]
    if len(suspects) < 2:
        return ()
    async with db.connection() as connection:
        return tuple((await log.read_hashes(connection, name, 0, suspects.start, suspects.stop)).values())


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


async def _ledger_faults(db: Database, name: str, verifier: Verifier) -> list[Fault]:
    """Report the listed ledgers that the database lacks, and those that only the SQL views have.

    A ledger is written, then listed, then projected. So one that is just being created is not among these.
    """
    system = ledger_key(installation_key(verifier), SYSTEM_LEDGER)
    async with db.connection() as connection:
        projected = {each.ledger for each in await builds.read(connection) if each.is_servable}
        listed = {each for each in await _listed(connection, system) if name in (each, SYSTEM_LEDGER)}
        lacking = listed.difference(await log.read_heads(connection, listed))
    faults = [
        Fault("ledgers", f"ledger {each}: the system ledger lists it, but the database lacks it")
        for each in sorted(lacking)
    ]
    invented = projected - listed - {SYSTEM_LEDGER} if name == SYSTEM_LEDGER else set()
    return faults + [
        Fault("projections", f"there is no ledger {quoted(each)}; delete it from projections.builds")
        for each in sorted(invented)
    ]


async def _listed(connection: Connection, system: Verifier) -> list[str]:
    names: list[str] = []
    for _, head in (await log.read_heads(connection, [SYSTEM_LEDGER])).values():
        async with aclosing(verified.follow(connection, SYSTEM_LEDGER, system, Frontier(), head)) as chunks:
            async for chunk in chunks:
                events = (decode_entry(data).event for data in chunk.entries)
                names += (event.name for event in events if isinstance(event, LedgerCreated))
    return names
