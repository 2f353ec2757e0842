"""What a node knows against the projections: what the system ledger says, and what it has yet to log there.

The system ledger reaches every node, and no database login can take an entry out of it. But it takes none
of this kind while the earlier release runs, or while it has halted. So each finding is first a file in the
data directory, which the node's other workers read, and which outlasts a restart.
"""

import logging
import os
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from ledger.model.divergence import Divergence, DivergenceEvent, divergence_after, divergence_key
from ledger.model.events import LoggedEvent, ProjectionDiverged, ProjectionRepaired
from ledger.model.names import SYSTEM
from ledger.model.state import State
from ledger.model.verdicts import APPLIED, Verdict
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Composition
from ledger.service.live_ledger import LiveLedger
from ledger.service.sequencer import Sequencer
from ledger.service.upgrade import Upgrade
from ledger.store.files import replace_durably
from ledger.wire.verification import ComparedBuild

logger = logging.getLogger(__name__)

_decode: Callable[[bytes], DivergenceEvent] = msgspec.json.Decoder(DivergenceEvent).decode


class Divergences:
    """The projections that have been found false. `on_change` hears of each ledger that there is news of."""

    def __init__(
        self,
        system: LiveLedger,
        sequencer: Sequencer,
        upgrade: Upgrade,
        directory: Path,
        on_change: Callable[[str], None],
    ) -> None:
        self._system = system
        self._sequencer = sequencer
        self._upgrade = upgrade
        self._directory = directory
        self._on_change = on_change
        self._unlogged: dict[str, DivergenceEvent] = {}  # By the name of its file, which sorts by time.
        self._known: dict[str, Divergence] = {}

    def of(self, ledger: str, projection: str) -> Divergence | None:
        return self._known.get(divergence_key(ledger, projection))

    def known(self, ledger: str | None = None) -> list[Divergence]:
        """List those of one ledger or of all, whether or not they have been repaired."""
        return [each for each in self._known.values() if ledger in (None, each.ledger)]

    def open(self, ledger: str | None = None) -> list[Divergence]:
        """List those that keep a projection from being served."""
        return [each for each in self.known(ledger) if each.is_open]

    def note_edit(self, ledger: str, projection: str, build: int, differs_at: int | None = None) -> None:
        """Stop serving a projection, unless this build of it is known to be false already."""
        event = ProjectionDiverged(
            actor=SYSTEM,
            occurred_at=datetime.now(UTC),
            ledger=ledger,
            projection=projection,
            build=build,
            differs_at=differs_at,
        )
        if self._add(event):
            logger.critical("ledger %s: %s, and is not served", ledger, self.of(ledger, projection))

    def note_compared(
        self, ledger: str, compared: list[ComparedBuild], open_before: list[Divergence]
    ) -> None:
        """Act on a comparison. It can repair only what was open before it began, and is unchanged since."""
        for each in compared:
            if not each.is_sound:
                self.note_edit(ledger, each.projection, each.build, each.differs_at)
        for each in compared:
            if not each.in_replica and self.of(ledger, each.projection) in open_before:
                repaired = ProjectionRepaired(
                    actor=SYSTEM,
                    occurred_at=datetime.now(UTC),
                    ledger=ledger,
                    projection=each.projection,
                    build=each.build,
                )
                if self._add(repaired):
                    logger.info("ledger %s: the %s projection is served again", ledger, each.projection)

    def update(self) -> None:
        """Take in the system ledger's state. Call it whenever that has moved."""
        known, _ = self._with_unlogged(self._system.state)
        changed = {each.ledger for key, each in known.items() if each != self._known.get(key)}
        self._known = known
        for ledger in changed:
            self._on_change(ledger)

    def read_files(self) -> None:
        """Take in what the node's other workers, and its earlier runs, have not logged."""
        for path in self._directory.glob("[0-9]*"):
            if path.name not in self._unlogged:
                try:
                    self._unlogged[path.name] = _decode(path.read_bytes())
                except FileNotFoundError:
                    continue  # It has just been logged.
        self.update()

    async def share(self) -> None:
        """Log what is not logged yet, if the system ledger can take it. Call it several times a second."""
        self.read_files()
        if self._unlogged and self._upgrade.is_complete and self._system.halted is None:
            names = list(self._unlogged)
            await self._sequencer.submit(Composition(self._compose, OPERATOR.name))
            for name in names:
                self._unlogged.pop(name, None)
                (self._directory / name).unlink(missing_ok=True)
            self.update()

    def _add(self, event: DivergenceEvent) -> bool:
        """Keep an event until it is logged. Return whether it was news."""
        before = self.of(event.ledger, event.projection)
        if divergence_after(before, event, datetime.now(UTC)) is before:
            return False
        name = f"{time.time_ns()}-{os.getpid()}"
        self._unlogged[name] = event
        self.update()
        try:
            self._directory.mkdir(mode=0o700, exist_ok=True)
            replace_durably(self._directory / name, msgspec.json.encode(event))
        except OSError as error:
            logger.error("cannot write in %s: %s", self._directory, error)
        return True

    def _compose(self, state: State) -> list[tuple[LoggedEvent, Verdict]]:
        """Called under the system ledger's lock, so that what two nodes have found is logged once."""
        _, news = self._with_unlogged(state)
        return [(event, APPLIED) for event in news]

    def _with_unlogged(self, state: State) -> tuple[dict[str, Divergence], list[DivergenceEvent]]:
        """Lay the unlogged events over a state. Return the result, and the events that changed anything."""
        known = dict(state.divergences)
        news = []
        for _, event in sorted(self._unlogged.items()):
            key = divergence_key(event.ledger, event.projection)
            after = divergence_after(known.get(key), event, datetime.now(UTC))
            if after is not None and after is not known.get(key):
                known[key] = after
                news.append(event)
        return known, news
