"""Logs written straight into a database, and a projector beside them, with no service in between."""

import asyncio
from contextlib import asynccontextmanager, suppress

from ledger.model.entries import encode_entry
from ledger.model.events import LedgerCreated
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.model.verdicts import APPLIED, next_entry
from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.store import log
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.engine.compare import compare
from projections.engine.runner import BUILT_IN, run_projector
from tests.support.logs import SIGNER
from tests.support.memory import START


class Logs:
    def __init__(self, db):
        self.db = db
        self._system = State()
        self._frontiers = {}

    def signer(self, ledger):
        return SIGNER.renamed(f"{SIGNER.name}/{ledger}")

    def size(self, ledger):
        return self._frontiers[ledger].size

    async def create(self, ledger, encoded):
        """Store a ledger's first entries, and list it."""
        await self.append(ledger, encoded)
        for name in ["system", ledger] if self._system.origin is None else [ledger]:
            event = LedgerCreated(actor="system", name=name, rules="standard", mode="enforce")
            entry = next_entry(self._system.head, event, APPLIED, "test", START)
            fold(self._system, entry)
            await self.append("system", [encode_entry(entry)])

    async def append(self, ledger, encoded):
        async with self.appending(ledger, encoded):
            pass

    @asynccontextmanager
    async def appending(self, ledger, encoded):
        """The commit comes at the end of the block."""
        frontier = self._frontiers.setdefault(ledger, Frontier())
        first, hashes = frontier.size, [leaf_hash(data) for data in encoded]
        tree_hashes = frontier.extend(hashes)
        note = sign_checkpoint(self.signer(ledger), frontier.size, frontier.root())
        async with self.db.connection() as connection:
            await log.begin_and_lock(connection, ledger)
            await log.append(
                connection,
                ledger,
                log.Append(first, encoded, hashes, [None] * len(hashes), tree_hashes, note),
            )
            yield
            await log.commit(connection)

    async def projected(self, ledger, projections=BUILT_IN):
        """Wait until the projections hold all that has been appended."""
        for projection in projections:
            async with builds.read_snapshot(
                ServedTables(self.db), ledger, projection.name, self.size(ledger) - 1
            ):
                pass

    async def unsound(self, ledger):
        """Compare both built-in projections with the log. List each that fails, with its position."""
        compared = (await compare(self.db, ledger, self.signer(ledger).verifier)).compared
        assert sorted(each.projection for each in compared) == ["acl", "history"]
        return [(each.projection, each.differs_at) for each in compared if not each.is_sound]

    async def status(self, ledger, name):
        return next((each for each in await builds.statuses(self.db, ledger) if each.name == name), None)

    async def status_when(self, ledger, name, condition):
        async with asyncio.timeout(30):
            while (status := await self.status(ledger, name)) is None or not condition(status):
                await asyncio.sleep(0.01)
        return status


@asynccontextmanager
async def projecting(db, projections=BUILT_IN, states=None):
    task = asyncio.create_task(run_projector(db, SIGNER.verifier, projections, states=states))
    try:
        yield task
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
