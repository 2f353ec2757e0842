"""The roll call, by which the nodes pool what they know before any of them trusts another server.

A standby that is promoted while it lags has lost commits, and is consistent in itself. The node that
made those commits notices. A node that had not yet seen them would not: it would answer as if a revoke
had never been, and sign a second history. So:

1. Every append and every fresh read learns which server it is on, and fails unless that is trusted.
2. A node that finds itself on another server answers the roll, with every signed head that it knows.
3. It trusts the server once all nodes on the roll have answered there, or it has waited long enough.
4. It demands each head that it hears of the database. A ledger whose log lacks one halts.

A node also answers when one of its ledgers halts, and as it leaves. Heads carry their signatures, so
whoever can write to the roll can delay the nodes, but cannot make them believe anything.

A primary that was frozen or cut off may come back after its standby has been promoted. It can commit
nothing, but would answer reads as if no later revoke had been. So trust in a server with a synchronous
standby is a lease, which only a commit that the standby confirms renews. A node gives up its lease before it
answers on another server, and the wait in step 3 outlasts the lease of any node that does not answer.
Each worker holds a lease, and so each answers for itself.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from uuid import UUID

from ledger.model.errors import LedgerError, Unavailable
from ledger.model.names import quoted
from ledger.service.live_ledger import LiveLedger
from ledger.store import log, roll_call
from ledger.store.database import Connection, Database

logger = logging.getLogger(__name__)

WAIT_SECONDS = 15.0  # More than a node takes to give up on a silent server and to reach the next.
LEASE_SECONDS = 10.0  # It must be less than the wait.
RENEW_SECONDS = 2.0
QUERY_SECONDS = 3.0

_UNCONFIRMED = "no synchronous standby has confirmed that this server is still the primary"


class RollCall:
    """One node's part in the roll call.

    A service that has not joined, such as one that a command runs for a moment, trusts any server.
    """

    def __init__(
        self,
        unsound_ledgers: Callable[[], list[LiveLedger]],
        own_heads: Callable[[], list[bytes]],
        demand: Callable[[bytes], None],
    ) -> None:
        self._unsound_ledgers = unsound_ledgers
        self._own_heads = own_heads
        self._demand = demand
        self._node: str | None = None
        self._trusted: datetime | None = None
        self._lease_end = 0.0  # This and the next are on the monotonic clock.
        self._renew_at = 0.0
        self._answered: datetime | None = None  # On which server, and with how many ledgers halted.
        self._halted = 0
        self._deadline = 0.0
        self._heard: set[UUID] = set()
        self.awaited: list[str] = []

    def require(self, server: datetime) -> None:
        """Raise `Unavailable` unless this database server is the trusted one."""
        if self._node is None:
            return
        if server != self._trusted:
            raise Unavailable(
                "the server has changed, and the nodes are checking that it has lost nothing",
                field="database",
            )
        if time.monotonic() >= self._lease_end:
            raise Unavailable(_UNCONFIRMED, field="database")

    async def join(self, db: Database, node: str, worker: int = 0) -> None:
        """Join the roll, and return once a server is trusted. The first one tried may have been deposed."""
        self._node = roll_call.name_of(node, worker)
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            try:
                if worker == 0:  # The others start after it, so it must not wait for them.
                    async with db.connection() as connection:
                        await roll_call.dismiss_workers(connection, node)
                await self.call(db)
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
            if time.monotonic() < self._lease_end:
                return
            await asyncio.sleep(0.1)

    async def leave(self, db: Database) -> None:
        with suppress(LedgerError, TimeoutError):
            async with asyncio.timeout(QUERY_SECONDS), db.connection() as connection:
                await self._answer(connection, staying=False)

    async def call(self, db: Database) -> None:
        """Take whichever of the steps is due. Call it several times a second."""
        async with db.connection() as connection:
            server, answers = await roll_call.read(connection, self._heard)
            if server != self._trusted:
                self._trusted = None
                self._lease_end = self._renew_at = 0.0
            halted = sum(ledger.halted is not None for ledger in self._unsound_ledgers())
            listed = any(each.node == self._node and each.server == server for each in answers)
            if not listed or (self._answered, self._halted) != (server, halted):
                if server != self._answered:
                    self._deadline = time.monotonic() + WAIT_SECONDS
                self._answered = await self._answer(connection, staying=True)
                self._halted = halted
                server, answers = await roll_call.read(connection, self._heard)

            for head in (head for each in answers for head in each.heads or () if head):
                self._demand(head)
            self._heard = {each.id for each in answers}
            if server == self._answered != self._trusted:
                await self._wait_for(connection, server, answers)
            gone = [each.id for each in answers if each.server is None]
            if gone and not self._unsound_ledgers():
                await roll_call.forget(connection, gone)
        if self._trusted is not None and time.monotonic() >= self._renew_at:
            await self._renew_lease(db)

    async def _renew_lease(self, db: Database) -> None:
        """The commit also takes this node's answer to the standby, so that it is waited for there."""
        asked_at = time.monotonic()
        try:
            server, is_synchronous = await log.confirm_primary(db)
        except Unavailable as error:
            raise Unavailable(f"{_UNCONFIRMED}: {error}") from error
        if server == self._trusted:
            self._lease_end = asked_at + LEASE_SECONDS if is_synchronous else math.inf
            self._renew_at = asked_at + RENEW_SECONDS

    async def _answer(self, connection: Connection, *, staying: bool) -> datetime | None:
        assert self._node is not None
        return await roll_call.answer(connection, self._node, self._own_heads(), staying=staying)

    async def _wait_for(
        self, connection: Connection, server: datetime, answers: list[roll_call.Answer]
    ) -> None:
        awaited = sorted(each.node for each in answers if each.server not in (None, server))
        names = ", ".join(map(quoted, awaited))
        if awaited and time.monotonic() < self._deadline:
            if not self.awaited:
                logger.warning(
                    "the database server has changed; waiting up to %g s for %s", WAIT_SECONDS, names
                )
            self.awaited = awaited
            return
        if awaited:
            logger.error("going on without %s: a commit that only they knew of may have been lost", names)
            await roll_call.give_up_waiting(connection)
        self._trusted = server
        self.awaited = []
