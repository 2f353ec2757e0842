"""The projector: it watches the heads of all ledgers, and tells each one's follower what has changed."""

import asyncio
import logging
import time
import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ledger.model.errors import LedgerError
from ledger.model.names import SYSTEM_LEDGER
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Verifier
from ledger.store import heads
from ledger.store.database import Connection, Database
from ledger.store.files import own_folder
from projections.builtin.acl import AclProjection
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.engine.follower import Follower
from projections.engine.projection import Projection

logger = logging.getLogger(__name__)

BUILT_IN: tuple[type[Projection], ...] = (AclProjection, HistoryProjection)

POLL_SECONDS = 0.02
IDLE_POLL_SECONDS = 0.25  # Once nothing has been committed for a while.
IDLE_AFTER_SECONDS = 5.0
RENEW_SECONDS = 0.5
LEASE_SECONDS = 3.0
SILENCE_SECONDS = 5.0  # After this long without an answer, it looks for another primary.

# The lease only saves work. It is a row, not a session's lock, so that it works through PgBouncer.
_TAKE_LEASE = """
    INSERT INTO projections.leases AS lease VALUES ($1, $2, clock_timestamp() + make_interval(secs => $3))
    ON CONFLICT (projections) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
    WHERE lease.holder = excluded.holder
        OR lease.expires_at NOT BETWEEN clock_timestamp() AND excluded.expires_at
    RETURNING true
"""
_END_LEASE = "DELETE FROM projections.leases WHERE projections = $1 AND holder = $2"
_IS_LEASED = """
    SELECT EXISTS (
        SELECT FROM projections.leases
        WHERE $1 = ANY (string_to_array(projections, ',')) AND expires_at > clock_timestamp()
    )
"""


async def run_projector(
    db: Database,
    verifier: Verifier,
    projections: Sequence[type[Projection]] = BUILT_IN,
    *,
    states: Path | None = None,
) -> None:
    """Project every ledger until cancelled. `verifier` is the installation's key, under its base name.

    Any number of projectors may run. One of them works, and another takes over when it dies. With a
    node's folder of `states`, it need not fold each log from its start to regain the state.
    """
    with own_folder(states, "projector") as folder:
        async with asyncio.TaskGroup() as tasks:
            await _Projector(db, verifier, projections, folder, tasks).run()


async def has_projector(db: Database) -> bool:
    """Tell whether any projector, on any machine, is at work on the built-in projections."""
    async with db.connection() as connection:
        return bool(await connection.fetchval(_IS_LEASED, AclProjection.name))


class _Projector:
    def __init__(
        self,
        db: Database,
        verifier: Verifier,
        projections: Sequence[type[Projection]],
        states: Path | None,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self.db = db
        self.verifier = verifier
        self.projections = {projection.name: projection for projection in projections}
        self.states = states
        self.tasks = tasks
        self.followers: dict[str, Follower] = {}
        self.lease = ",".join(sorted(self.projections)), uuid.uuid4()
        self.leading = False
        self.renew_at = 0.0
        self.poll_db = db.share(1)  # So that many followers cannot cost it the lease.
        self.commits = heads.Commits()
        self.digests: dict[str, bytes] = {}  # Of the heads that the followers have been told of.
        self.are_builds_due = True
        self.builds_stamp: object = None  # As of the last look that left nothing to be done.
        self.idle_at = 0.0
        self.look_seconds = 0.0  # What the last look at all heads took.
        self.retired = asyncio.Event()

    async def run(self) -> None:
        self.tasks.create_task(self._clear_retired())
        failing = False
        try:
            while True:
                try:
                    async with self.poll_db.connection() as connection, asyncio.timeout(SILENCE_SECONDS):
                        await self._poll(connection)
                    failing = False
                except Exception as error:
                    if not failing:
                        unexpected = not isinstance(error, LedgerError)
                        logger.warning("the projector is waiting: %s", error, exc_info=unexpected)
                    failing = True
                    self.commits.forget()
                await asyncio.sleep(self._pause_seconds() if self.leading and not failing else RENEW_SECONDS)
        finally:
            with suppress(Exception):
                async with asyncio.timeout(1), self.poll_db.connection() as connection:
                    await connection.execute(_END_LEASE, *self.lease)

    def _pause_seconds(self) -> float:
        if time.monotonic() > self.idle_at:
            return IDLE_POLL_SECONDS
        return min(max(POLL_SECONDS, 3 * self.look_seconds), IDLE_POLL_SECONDS)

    async def _poll(self, connection: Connection) -> None:
        if time.monotonic() >= self.renew_at:
            self.leading = bool(await connection.fetchval(_TAKE_LEASE, *self.lease, LEASE_SECONDS))
            self.renew_at = time.monotonic() + RENEW_SECONDS
            if self.leading and self.are_builds_due:
                await self._poll_builds(connection)
        if not self.leading:
            self.are_builds_due = True
            self.commits.forget()
            return
        has_news = await self.commits.has_news(connection)
        if self._follow_new_ledgers() or has_news:
            self.are_builds_due = True
            began = time.monotonic()
            self.idle_at = began + IDLE_AFTER_SECONDS
            for ledger, (size, head) in (await heads.read_moved(connection, self.digests)).items():
                if head is not None:
                    self.digests[ledger] = heads.digest_of(head)
                    self.followers[ledger].notice_head(size, head)
            self.look_seconds = time.monotonic() - began

    async def _poll_builds(self, connection: Connection) -> None:
        stamp = await builds.read_stamp(connection), len(self.followers)
        found = None if stamp == self.builds_stamp else await builds.read(connection)
        self.are_builds_due = False
        if found is None:
            return
        listed = defaultdict(list)
        for build in found:
            if build.projection in self.projections:
                listed[build.ledger].append(build)
                self.are_builds_due |= build.stage != "live" and build.error is None
                if build.stage == "retired":
                    self.retired.set()
        for ledger, follower in self.followers.items():
            follower.notice_builds(listed[ledger])
        self.builds_stamp = None if self.are_builds_due else stamp

    def _follow_new_ledgers(self) -> bool:
        system = self.followers.get(SYSTEM_LEDGER)
        listed = {} if system is None else system.live.state.ledgers
        if next(reversed(listed), SYSTEM_LEDGER) in self.followers:  # They are in order of creation.
            return False
        for ledger in {SYSTEM_LEDGER, *listed} - self.followers.keys():
            verifier = ledger_key(self.verifier, ledger)
            self.followers[ledger] = Follower(self.db, ledger, verifier, self.projections, self.states)
            self.digests[ledger] = heads.digest_of(None)
            self.tasks.create_task(self.followers[ledger].run())
        return True

    async def _clear_retired(self) -> None:
        while True:
            await self.retired.wait()
            for projection in self.projections.values():
                try:
                    async with self.db.connection() as connection:
                        await builds.clear_retired(connection, projection)
                except Exception as error:
                    logger.warning("cannot clear old rows of the %s projection: %s", projection.name, error)
                    await asyncio.sleep(LEASE_SECONDS)
            self.retired.clear()
