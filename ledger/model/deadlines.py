"""The ends that a log still owes, and when each is due."""

import heapq
from datetime import UTC, datetime

from msgspec import Struct

from ledger.model.events import Expiry, MemberAdded, MemberExpired, PermissionExpired, PermissionGranted
from ledger.model.names import SYSTEM

_SPARE_ITEMS = 64


class Deadlines(Struct):
    """`ends` has, by the position of a temporary grant, the event that will end it."""

    ends: dict[int, Expiry] = {}
    heap: list[tuple[datetime, int]] = []  # It may still have some that are gone.

    def copy(self) -> "Deadlines":
        return Deadlines(self.ends.copy(), self.heap.copy())

    def put(self, grant: int, end: Expiry | None) -> None:
        if end is None:
            del self.ends[grant]
        else:
            self.ends[grant] = end
            heapq.heappush(self.heap, (end.occurred_at, grant))
        if len(self.heap) > 2 * len(self.ends) + _SPARE_ITEMS:
            self.heap = sorted((each.occurred_at, each.grant) for each in self.ends.values())

    def first_due(self, time: datetime) -> Expiry | None:
        """The earliest end, if it is due by this time."""
        while self.heap and self.heap[0][0] <= time:
            deadline, grant = self.heap[0]
            if (end := self.ends.get(grant)) is not None and end.occurred_at == deadline:
                return end
            heapq.heappop(self.heap)
        return None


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
