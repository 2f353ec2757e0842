"""The access that is someone's own: whatever they may do that a stranger who signs in may not."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from itertools import chain

from ledger.model.entries import time_in_mode
from ledger.model.facts import View, is_resource
from ledger.model.names import ADMIN_ROLE
from ledger.model.points import BEFORE_ALL
from ledger.model.work import listed, require_listable
from ledger.rules import Checker, RuleSet
from ledger.rules.actions import STRANGER
from ledger.service.queries import browse
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.over_time import answers_over_time
from ledger.turns import paced, paced_sort, pause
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
            pause()
            if any(self.actions_on(allows, id)):
                yield id

    def actions_on(self, allows: Checker, id: str) -> Iterator[str]:
        return (
            each for each in self.actions if allows(self.user, each, id) and not allows(STRANGER, each, id)
        )

    def _reached(self, view: View) -> Iterator[str]:
        seen = {self.user}
        layer = set(listed(chain(view.owned(self.user), self.rules.downstream(view, self.user)))) - seen
        while layer:
            seen |= layer
            yield from (id for id in paced_sort(layer) if is_resource(view.node(id)))
            onward = (head for id in paced(layer) for head in self.rules.downstream(view, id))
            layer = set(listed(head for head in paced(onward) if head not in seen))
            require_listable(len(seen) + len(layer))


async def turns_since(
    context: QueryContext, access: OwnAccess, since: datetime
) -> list[tuple[int, datetime]]:
    """List when, and by which entry, the access opened and closed in turn, from a time or earlier."""
    known_at = context.last_known()
    first = 0 if context.timeline.has_late(known_at) else (await context.viewpoint(since)).position
    turns: list[int] = []
    answers = answers_over_time(context, first, known_at, access.exists)
    async with aclosing(answers):
        async for position, exists in answers:
            if exists != len(turns) % 2:
                turns.append(position)
    entries = await browse.entries(context, turns)
    is_recording = context.ledger.state.is_recording
    times = {at: time_in_mode(entry, is_recording) for at, entry in entries.items()}
    return [(at, BEFORE_ALL if at == first else times[at]) for at in turns]


def overstays(turns: Iterable[tuple[int, datetime]], left_at: datetime, until: datetime) -> list[Overstay]:
    """Cut to the time after leaving the periods that these entries open and close in turn."""
    happened = [(position, time) for position, time in turns if time <= until]
    closings: list[tuple[int | None, datetime | None]] = [*happened[1::2], (None, None)]
    return [
        Overstay(max(began_at, left_at), ended_at, opened if began_at > left_at else None, closed)
        for (opened, began_at), (closed, ended_at) in zip(happened[::2], closings, strict=False)
        if ended_at is None or ended_at > left_at
    ]
