"""Access gained and lost between two points. `reach` says where to look, and the rules decide."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ledger.model.events import Position
from ledger.model.facts import View
from ledger.service.queries.kept import keep, kept
from ledger.service.queries.paging import Pager
from ledger.service.queries.reach import Reach
from ledger.service.queries.reading import Reading
from ledger.service.queries.scan import START, Place, Scan, batches, narrowed, page_of
from ledger.service.queries.survey import Survey, in_runs
from ledger.wire.audit import Access, Diff, Exposure
from ledger.wire.questions import OpenTo
from projections.delta import Delta, delta_between

FEW_USERS = 16  # So many suspects are cheaper to check than to narrow down.
CHECKED_AT_ONCE = 500

_THE_PUBLIC = ""  # In place of a user, it asks to whom the resource is open.


class _Changed(NamedTuple):
    access: Access
    gained: bool


async def diff(
    reading: Reading,
    action: str,
    from_: str | int,
    to: str | int | None = None,
    *,
    under: str | None = None,
    principal: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Diff:
    """`gained` is what `check` allows at `to` and not at `from_`, whichever of the two is the later."""
    ledger, principal = reading.ledger, narrowed(reading, action, under, principal)
    pager = Pager(tuple[Position, Place], cursor, limit, "diff", ledger.name, action, under, principal)
    if pager.after is None:
        after, start, stop = START, await reading.position(from_, "from"), await reading.position(to, "to")
    else:
        after, start = pager.after[1], await reading.position(pager.after[0], "cursor")
        stop = await reading.position_of_list(pager, to)
    ends = Survey(reading, start), Survey(reading, stop)

    key = ledger, reading.sight.user, start, stop, action, under
    if cursor is None or (reach := kept(key)) is None:
        first, last = sorted(min(position, ledger.state.head.changed) for position in (start, stop))
        delta = await delta_between(reading.service.history_db, ledger.name, first, last)
        reach = await reach_of(ends, delta, action, under)

    answer, place = await Comparison(ends, reach, principal).page(after, limit)
    if place is not None:
        answer.next = pager.cursor(stop, (start, place))
        keep(key, reach, reach.facts)
    return answer


async def reach_of(ends: Sequence[Survey], delta: Delta, action: str, under: str | None) -> Reach:
    reach = Reach(ends[0].reading.ledger.rules, action)
    await reach.trace(ends, delta, under)
    return reach


@dataclass(frozen=True)
class Comparison:
    """Two ends compared, for every user whom either knows, or for one principal."""

    ends: tuple[Survey, Survey]
    reach: Reach
    principal: str | None

    async def page(self, after: Place, limit: int) -> tuple[Diff, Place | None]:
        items: list[_Changed | Exposure]
        items, place = await page_of(self._scan(after), after, limit)
        answer = Diff([], [], [], None, self.ends[0].position, self.ends[1].position)
        for item in items:
            if isinstance(item, Exposure):
                answer.public.append(item)
            else:
                (answer.gained if item.gained else answer.lost).append(item.access)
        return answer, place

    async def _scan(self, after: Place) -> Scan[_Changed | Exposure]:
        later = max(self.ends, key=lambda end: end.position)
        async for resources in batches(later, self.reach.resources, after):
            async for places in in_runs(await self._places(resources, after), CHECKED_AT_ONCE):
                answers = [await end.each(places, partial(self._asker, end)) for end in self.ends]
                for place, was, is_now in zip(places, *answers, strict=True):
                    if was == is_now:
                        continue
                    if isinstance(was, bool) or isinstance(is_now, bool):
                        yield place, _Changed(Access(place.user, place.resource), bool(is_now))
                    else:
                        yield place, Exposure(place.resource, was, is_now)
                yield places[-1], None
            yield Place.past(resources[-1]), None

    def _asker(self, end: Survey, view: View) -> Callable[[Place], bool | OpenTo | None]:
        rules, action, reads = self.reach.rules, self.reach.action, end.reading.sight.reads
        allows = rules.checker(view)

        def answer(place: Place) -> bool | OpenTo | None:
            resource, user, _ = place
            if user == _THE_PUBLIC:
                return rules.open_to(view, resource, action)
            return reads(resource, end.position) and allows(user, action, resource)

        return answer

    async def _places(self, resources: list[str], after: Place) -> Iterator[Place]:
        """All that has to be asked about these resources, in order."""
        if self.principal is not None:
            return (Place(resource, self.principal) for resource in resources)
        reach = self.reach
        reached = [await end.each(resources, partial(reach.suspects, i)) for i, end in enumerate(self.ends)]
        suspects = dict(zip(resources, zip(*reached, strict=True), strict=True))
        crowded = [id for id, both in suspects.items() if any(s is None or len(s) > FEW_USERS for s in both)]
        held = [await end.map(self._possible_users, crowded) for end in self.ends]
        possible = dict(zip(crowded, zip(*held, strict=True), strict=True))

        def users_on(resource: str) -> set[str]:
            one, other = suspects[resource]
            if one is None or other is None:
                return {_THE_PUBLIC}.union(*possible[resource])
            users = {*one, *other}
            if resource in possible:
                users &= set().union(*possible[resource])
            return users | {_THE_PUBLIC} if reach.is_altered(resource) else users

        return (
            place
            for resource in resources
            for user in sorted(users_on(resource))
            if (place := Place(resource, user)) > after
        )

    def _possible_users(self, view: View, resource: str) -> Collection[str]:
        """What is open to all is open also to the users whom only the other end knows."""
        rules, action = self.reach.rules, self.reach.action
        users = rules.possible_users(view, resource, action)
        return users | self.reach.newcomers if rules.open_to(view, resource, action) else users
