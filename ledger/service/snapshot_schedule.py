"""When a node takes snapshots of its ledgers, and how it starts from them."""

import asyncio
import logging
from contextlib import aclosing

from ledger.model.names import LEDGER_NAME
from ledger.proofs.merkle import Frontier
from ledger.service.service import Service
from ledger.store import snapshots, verified

logger = logging.getLogger(__name__)

MIN_NEW_ENTRIES = 10_000  # Fewer are folded in a moment.
INTERVAL_SECONDS = 30.0


async def resume(service: Service) -> None:
    """Start each ledger from its snapshot, if it has a sound one. Call it before they are loaded."""
    for path in sorted(service.data_dir.snapshots.glob("*")):
        if LEDGER_NAME.fullmatch(path.name):
            ledger = service.live_ledger(path.name)
            async with service.db.connection() as connection:
                if (snapshot := await snapshots.load(connection, path, ledger.verifier)) is not None:
                    ledger.resume(snapshot)


async def recall_former_names(service: Service) -> None:
    """Read the log of each ledger that began from a snapshot which lacks the names that are gone."""
    for ledger in service.ledgers():
        head = ledger.tip.checkpoint
        if ledger.seen_names.former is None and ledger.is_sound and head is not None:
            async with ledger.reading(service.db) as connection:
                chunks = verified.follow(connection, ledger.name, ledger.verifier, Frontier(), head)
                async with aclosing(chunks):
                    async for chunk in chunks:
                        ledger.seen_names.note(chunk.entries)
            ledger.seen_names.complete()
            ledger.snapshot_size = 0  # So the next snapshot is due, and this is done once.


async def snapshot_periodically(service: Service) -> None:
    """Take snapshots at intervals, until cancelled.

    The larger a state, the rarer its snapshots, so that their cost per event is fixed.
    """
    while True:
        await asyncio.sleep(INTERVAL_SECONDS)
        await take_snapshots(service, share_of_state=0.25)


async def take_snapshots(service: Service, share_of_state: float = 0) -> None:
    """Save each sound ledger that has grown enough since its last snapshot, or has a new key."""
    for ledger in service.ledgers():
        if not service.keyring.is_current:
            return
        signer = service.signer_of(ledger.name)
        if ledger.snapshot_key != signer.verifier:
            ledger.snapshot_size = 0
        tip = ledger.tip
        due = max(MIN_NEW_ENTRIES, share_of_state * len(ledger.state.nodes()))
        if ledger.is_sound and tip.checkpoint is not None and ledger.size - ledger.snapshot_size >= due:
            try:
                await snapshots.save(
                    service.data_dir.snapshots / ledger.name,
                    signer,
                    snapshots.Snapshot(ledger.state, tip.frontier, tip.checkpoint, ledger.seen_names.former),
                )
                ledger.snapshot_size = tip.frontier.size
                ledger.snapshot_key = signer.verifier
            except OSError as error:
                logger.warning("ledger %s: cannot write a snapshot: %s", ledger.name, error)
