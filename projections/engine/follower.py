"""The projector's work for one ledger: keeping the live builds up to date, and rebuilding beside them."""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from ledger.proofs.note import Verifier
from ledger.store.database import Connection, Database
from projections.engine import builds
from projections.engine.builds import ProjectionBuild, Stage
from projections.engine.feed import Feed, with_retries
from projections.engine.projection import Projection

logger = logging.getLogger(__name__)

SWITCH_WITHIN_ENTRIES = 2000  # A rebuild that is this near holds up the live builds to finish.
RESTART_SECONDS = 5.0
GATHER_SECONDS = 0.025  # Between two writes. Much of a write's cost is the same for one entry or a hundred.


class Follower:
    """Keeps one ledger's builds up to date.

    It works only when it is notified, so a projector that loses its lease stops writing.
    """

    def __init__(
        self,
        db: Database,
        ledger: str,
        verifier: Verifier,
        projections: Mapping[str, type[Projection]],
        states: Path | None,
    ) -> None:
        self.db = db
        self.ledger = ledger
        self.projections = projections
        self._new_feed = partial(Feed, db, ledger, verifier, projections, states and states / ledger)
        self.live = self._new_feed()
        self._is_starting = True  # Later on, a saved state in the folder may be that of a running rebuild.
        self._head: bytes | None = None
        self._head_size = 0
        self._stopped: set[int] = set()  # Each build gets one try in each run of the projector.
        self._subscribed = False  # Whether the live feed's subscribers are those that the database lists.
        self._advancing = asyncio.Lock()
        self._work = asyncio.Event()
        self._rebuild = asyncio.Event()

    def notice_head(self, size: int, head: bytes) -> None:
        """Take note of the ledger's last checkpoint, and follow it if it is new."""
        if head != self._head:
            self._head, self._head_size = head, size
            self._work.set()

    def notice_builds(self, listed: list[ProjectionBuild]) -> None:
        """Look again if the database's builds are not the ones being fed. `listed` may be a moment old."""
        healthy = [build for build in listed if not self._has_stopped(build)]
        live = {build.id: build.size for build in healthy if build.stage == "live"}
        missing = sum(build.stage == "live" for build in listed) < len(self.projections)
        if missing or live != {build.id: build.size for build in self.live.subscribers}:
            self._subscribed = False
            self._work.set()
        if any(build.stage == "next" for build in healthy):
            self._rebuild.set()

    async def run(self) -> None:
        """Follow and rebuild until cancelled, starting over after any failure."""
        while True:
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._follow_head())
                    tasks.create_task(self._rebuild_on_request())
            except Exception:
                logger.exception("ledger %s: the projector failed, and will start over", self.ledger)
                await asyncio.sleep(RESTART_SECONDS)
                self.live.saved.close()
                self._is_starting = True
                self.live = self._new_feed()
                self._subscribed = False
                self._work.set()

    async def _follow_head(self) -> None:
        while True:
            await self._work.wait()
            async with self._advancing:
                await self._advance_live()
            await asyncio.sleep(GATHER_SECONDS)

    async def _advance_live(self) -> bytes | None:
        """Bring the live builds up to the last head noticed, and return that head."""
        self._work.clear()
        if (head := self._head) is not None:
            if not self._subscribed:
                await self._subscribe_live_builds()
            subscribers = len(self.live.subscribers)
            await self.live.advance(head)
            if len(self.live.subscribers) < subscribers:
                self._subscribed = False
                self._work.set()
        return head

    async def _subscribe_live_builds(self) -> None:
        """Subscribe the database's live builds, on a new feed if one of them is behind."""
        self._subscribed = True
        goal = self._head_size
        self._stopped |= self.live.stopped
        subscribers = await with_retries(self.db, partial(self._builds, "live"))
        if any(build.size < self.live.size for build in subscribers):
            self._go_on_with(self._new_feed())
        if self._is_starting and subscribers:
            await self.live.resume(min(goal, *(build.size for build in subscribers)))
        self._is_starting = False
        self.live.subscribers = subscribers

    async def _rebuild_on_request(self) -> None:
        while True:
            await self._rebuild.wait()
            feed = self._new_feed()
            feed.subscribers = await with_retries(self.db, partial(self._builds, "next"))
            try:
                await self._catch_up_and_switch(feed)
            finally:
                if feed is not self.live:
                    feed.saved.discard()
            self._stopped |= feed.stopped
            del feed
            self._rebuild.clear()

    async def _catch_up_and_switch(self, feed: Feed) -> None:
        while feed.subscribers:
            async with self._advancing:
                if (head := await self._advance_live()) is None:
                    return
                if self.live.size - feed.size <= SWITCH_WITHIN_ENTRIES:
                    await feed.advance(head)
                    await self._switch(feed)
                    return
            await feed.advance(head)

    async def _switch(self, feed: Feed) -> None:
        """Make a feed's rebuilds live.

        The feed is at the head that the live one went to, so all builds can go on together from it.
        """
        for build in feed.subscribers:
            await with_retries(self.db, partial(builds.switch, build=build))
            logger.info("ledger %s: rebuilt the %s projection", self.ledger, build.projection)
        if feed.subscribers:
            self._stopped |= self.live.stopped
            self._go_on_with(feed)
            await self._subscribe_live_builds()

    def _go_on_with(self, feed: Feed) -> None:
        self.live.saved.discard()
        self.live = feed

    async def _builds(self, stage: Stage, connection: Connection) -> list[ProjectionBuild]:
        """The builds to feed. Those that are missing are added: a first one, or one of a new version."""
        listed = {(b.projection, b.stage): b for b in await builds.read(connection, self.ledger)}
        for name, projection in self.projections.items():
            live, rebuild = listed.get((name, "live")), listed.get((name, "next"))
            if live is None:
                await builds.add(connection, self.ledger, name, projection.version, "live")
            elif (rebuild or live).version != projection.version:
                if rebuild is not None:
                    await builds.abandon(connection, rebuild)
                await builds.add(connection, self.ledger, name, projection.version, "next")
                self._rebuild.set()
        return [
            build
            for build in await builds.read(connection, self.ledger)
            if build.stage == stage and build.projection in self.projections and not self._has_stopped(build)
        ]

    def _has_stopped(self, build: ProjectionBuild) -> bool:
        return build.id in self._stopped or build.id in self.live.stopped
