"""What the system ledger knows of a projection that was found not to be the log's."""

from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from ledger.model.events import ProjectionDiverged, ProjectionRepaired

DivergenceEvent = ProjectionDiverged | ProjectionRepaired


class Divergence(Struct, frozen=True, gc=False):
    """The findings about one projection of one ledger. The time and the position are those of the last.

    No build among `builds` is ever served again. While it `is_open`, no other is either: the login that
    falsified one build can make another, under any id, so a new one has to be compared first.
    """

    ledger: str
    projection: str
    builds: tuple[int, ...]
    found_at: datetime
    differs_at: int | None
    is_open: bool = True

    def __str__(self) -> str:
        return describe_divergence(self.projection, self.differs_at)


def describe_divergence(projection: str, differs_at: int | None) -> str:
    if differs_at is None:
        return f"the {projection} projection has been edited"
    return f"the {projection} projection differs from the log at position {differs_at}"


def divergence_key(ledger: str, projection: str) -> str:
    return f"{ledger}/{projection}"


def divergence_after(known: Divergence | None, event: DivergenceEvent, now: datetime) -> Divergence | None:
    """Take an event into account. If it tells nothing new, the result is `known` itself."""
    builds = () if known is None else known.builds
    if event.build in builds:
        return known
    if isinstance(event, ProjectionDiverged):
        found_at = event.occurred_at or now
        return Divergence(event.ledger, event.projection, (*builds, event.build), found_at, event.differs_at)
    return replace(known, is_open=False) if known is not None and known.is_open else known
