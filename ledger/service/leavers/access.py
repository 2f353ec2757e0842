"""The access that is someone's own: whatever they may do that a stranger who signs in may not."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from ledger.model.facts import View, is_resource
from ledger.model.names import ADMIN_ROLE
from ledger.rules import RuleSet
from ledger.rules.actions import STRANGER
from ledger.wire.leavers import Overstay


@dataclass(frozen=True)
class OwnAccess:
    """Questions about one user's own access, for any of these actions."""

    rules: RuleSet
    actions: Sequence[str]
    user: str

    def is_admin(self, view: View) -> bool:
        return ADMIN_ROLE in view.groups(self.user)

    def exists(self, view: View) -> bool:
        """Whether there is any. It reads no further than to the first, so few entries have it asked again."""
        return self.is_admin(view) or next(self.resources(view), None) is not None

    def resources(self, view: View) -> Iterator[str]:
        """Yield the resources, those nearest to the user first."""
        allows = self.rules.checker(view)
        for id in view.resources() if self.is_admin(view) else self._reached(view):
            if any(allows(self.user, each, id) and not allows(STRANGER, each, id) for each in self.actions):
                yield id

    def _reached(self, view: View) -> Iterator[str]:
        seen = {self.user}
        layer = {*view.owned(self.user), *self.rules.downstream(view, self.user)} - seen
        while layer:
            seen |= layer
            yield from (id for id in sorted(layer) if is_resource(view.node(id)))
            layer = {onward for id in layer for onward in self.rules.downstream(view, id)} - seen


def overstays(turns: Iterable[tuple[int, datetime]], left_at: datetime, until: datetime) -> list[Overstay]:
    """Cut to the time after leaving the periods that these entries open and close in turn."""
    happened = [(position, time) for position, time in turns if time <= until]
    closings: list[tuple[int | None, datetime | None]] = [*happened[1::2], (None, None)]
    return [
        Overstay(max(began_at, left_at), ended_at, opened if began_at > left_at else None, closed)
        for (opened, began_at), (closed, ended_at) in zip(happened[::2], closings, strict=False)
        if ended_at is None or ended_at > left_at
    ]
