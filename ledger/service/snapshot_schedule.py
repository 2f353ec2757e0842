"""When a node takes snapshots of its ledgers, and how it starts from them."""

import asyncio
import logging

from ledger.model.names import LEDGER_NAME
from ledger.service.service import Service
from ledger.store import snapshots

logger = logging.getLogger(__name__)

MIN_NEW_ENTRIES = 10_000  # Fewer are folded in a moment.
LOOK_SECONDS = 30.0


async def resume(service: Service) -> None:
    """Call it before the ledgers are loaded."""
    for path in sorted(service.data_dir.snapshots.glob("*")):
        if LEDGER_NAME.fullmatch(path.name):
            ledger = service.hold(path.name)
            async with service.db.connection() as connection:
                if (snapshot := await snapshots.load(connection, path, ledger.verifier)) is not None:
                    ledger.resume(snapshot)


async def keep_snapshots(service: Service) -> None:
    """Until cancelled. The larger a state, the rarer its snapshots, so that their cost per event is fixed."""
    while True:
        await asyncio.sleep(LOOK_SECONDS)
        await take_snapshots(service, share_of_state=0.25)


async def take_snapshots(service: Service, share_of_state: float = 0) -> None:
    for ledger in service.ledgers():
        tip, due = ledger.tip, max(MIN_NEW_ENTRIES, share_of_state * len(ledger.state.nodes()))
        if ledger.is_sound and tip.checkpoint is not None and ledger.size - ledger.snapshot_size >= due:
            try:
                await snapshots.save(
                    service.data_dir.snapshots / ledger.name,
                    service.signer_of(ledger.name),
                    snapshots.Snapshot(ledger.state, tip.frontier, tip.checkpoint),
                )
                ledger.snapshot_size = tip.frontier.size
            except OSError as error:
                logger.warning("ledger %s: cannot write a snapshot: %s", ledger.name, error)
