"""Verifying a ledger's stored names against the commitments in its log."""

from typing import NamedTuple

from ledger.model.errors import Tampered
from ledger.model.names import quoted
from ledger.model.naming import Namings
from ledger.proofs.sealed_names import Unsealer
from ledger.store import sealed_names
from ledger.store.database import Connection
from ledger.store.inspection import read_extent
from ledger.wire.verification import Fault

MAX_LISTED = 5


class NameAudit(NamedTuple):
    faults: list[Fault]
    warnings: list[str]


async def audit_names(connection: Connection, ledger: str, namings: Namings, size: int) -> NameAudit:
    """Compare the rows with `namings`, which are those of the log's first `size` entries.

    Names that are merely missing are a warning: so they are after a restore from mirrors.
    """
    keys = await sealed_names.read_keys(connection, ledger)
    unsealer = Unsealer(keys, namings.erasures)
    missing = {principal for principal, naming in namings.by_principal.items() if naming.commitment}
    false: dict[str, int] = {}
    async for rows in sealed_names.read_all(connection, ledger):
        for row in rows:
            try:
                if unsealer.open(row, namings.commitment(row.principal)):
                    missing.discard(row.principal)
            except Tampered:
                missing.discard(row.principal)
                false[row.principal] = row.position
    set_meanwhile = range(size, (await read_extent(connection, ledger)).size)
    wrong = [principal for principal, position in false.items() if position not in set_meanwhile]

    audit = NameAudit([], [])
    if wrong:
        detail = (
            f"ledger {ledger}: the stored names of {_listed(wrong)} are not those that the log commits to, "
            "and no node shows them; `acl-ledger names restore` mends it"
        )
        audit.faults.append(Fault("projections", detail))  # The last release's client knows no other subject.
    if missing:
        audit.warnings.append(
            f"the names of {_listed(sorted(missing))} are missing from the database, or their key is; "
            "`acl-ledger names restore` brings them back"
        )
    if any(key.generation < namings.erasures for key in keys):
        audit.warnings.append(
            "an erasure is not finished: the database still has the key to the erased names"
        )
    return audit


def _listed(principals: list[str]) -> str:
    more = f" and {len(principals) - MAX_LISTED:,} more" if len(principals) > MAX_LISTED else ""
    return ", ".join(map(quoted, principals[:MAX_LISTED])) + more
