"""The ends that a log still owes, and when each is due."""

import heapq
from collections.abc import Iterator
from datetime import UTC, datetime

from ledger.model.events import Expiry, MemberAdded, MemberExpired, PermissionExpired, PermissionGranted
from ledger.model.names import SYSTEM

_SPARE_ITEMS = 64


class Deadlines:
    """`ends` has, by the position of a temporary grant, the event that will end it."""

    def __init__(self) -> None:
        self.ends: dict[int, Expiry] = {}
        self._heap: list[tuple[datetime, int]] = []  # It may still have some that are gone.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Deadlines) and self.ends == other.ends

    __hash__ = None  # type: ignore[assignment]

    def put(self, grant: int, end: Expiry | None) -> None:
        if end is None:
            del self.ends[grant]
        else:
            self.ends[grant] = end
            heapq.heappush(self._heap, (end.occurred_at, grant))
        if len(self._heap) > 2 * len(self.ends) + _SPARE_ITEMS:
            self._heap = sorted((each.occurred_at, each.grant) for each in self.ends.values())

    def first_due(self, time: datetime) -> Expiry | None:
        """The earliest end, if it is due by this time."""
        while self._heap and self._heap[0][0] <= time:
            deadline, grant = self._heap[0]
            if (end := self.ends.get(grant)) is not None and end.occurred_at == deadline:
                return end
            heapq.heappop(self._heap)
        return None

    def each_due(self, time: datetime) -> Iterator[Expiry]:
        """The ends that are due, in order. Each has to be folded before the next is taken."""
        while (end := self.first_due(time)) is not None:
            yield end


def end_of(event: PermissionGranted | MemberAdded, position: int) -> Expiry:
    """The event that ends the temporary grant at this position."""
    assert event.expires_at is not None
    deadline = event.expires_at.astimezone(UTC)
    if isinstance(event, MemberAdded):
        return MemberExpired(
            actor=SYSTEM, occurred_at=deadline, group=event.group, member=event.member, grant=position
        )
    return PermissionExpired(
        actor=SYSTEM, occurred_at=deadline, resource=event.resource, principal=event.principal, grant=position
    )
