"""All that a projection of your own needs. `__all__` is public; see docs/reference/projections.md."""

from collections.abc import Sequence

from ledger.model.changes import MemberChange, NodeChange, RowChange
from ledger.model.entries import Entry
from ledger.model.facts import Node, Row, View
from ledger.proofs.keys import installation_key
from ledger.proofs.note import Verifier
from ledger.store.database import Database
from projections.engine.projection import Projection
from projections.engine.runner import run_projector

__all__ = ["Entry", "MemberChange", "Node", "NodeChange", "Projection", "Row", "RowChange", "View", "project"]


async def project(database_url: str, vkey: str, projections: Sequence[type[Projection]]) -> None:
    """Keep these projections of every ledger up to date, until cancelled. Any ledger's `vkey` will do."""
    async with await Database.open(database_url) as db:
        await run_projector(db, installation_key(Verifier.parse(vkey)), projections)
