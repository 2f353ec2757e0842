"""Completing a snapshot of format 1, which tells neither of deleted users nor of when tokens were issued."""

from contextlib import aclosing

from ledger.model.edit import Edit
from ledger.model.entries import decode_entry
from ledger.model.fold_departures import note_dates
from ledger.model.state import State
from ledger.proofs.merkle import Frontier
from ledger.proofs.note import Verifier
from ledger.store import verified
from ledger.store.database import Connection


async def add_dates(
    connection: Connection, ledger: str, verifier: Verifier, state: State, checkpoint: bytes
) -> None:
    """Read what an `enforce` ledger's state lacks from its log. Only entries that may tell are decoded."""
    async with aclosing(verified.follow(connection, ledger, verifier, Frontier(), checkpoint)) as chunks:
        async for chunk in chunks:
            for data in chunk.entries:
                if b'"resource.deleted"' in data or b'"token.issued"' in data:
                    entry = decode_entry(data)
                    note_dates(Edit(state, entry.position), entry, is_recording=False)
