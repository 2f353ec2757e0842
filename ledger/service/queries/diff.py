"""Access gained and lost between two points. `impact` says where to look, and the rules decide."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from ledger.model.facts import View
from ledger.model.points import AFTER_ALL
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.impact import Impact
from ledger.service.queries.engine.over_time import delta_of
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import START, ListKey, Scan, batches, page_of, validate_filters
from ledger.service.restating.viewpoint import Pin
from ledger.turns import in_turns, paced, paced_sort
from ledger.wire.audit import Access, Diff, Exposure
from ledger.wire.questions import OpenTo
from projections.read.delta import Delta

FEW_USERS = 16  # So many suspects are cheaper to check than to narrow down.
CHECKED_AT_ONCE = 500

_THE_PUBLIC = ""  # In place of a user, it asks to whom the resource is open.


class _Changed(NamedTuple):
    access: Access
    gained: bool


async def diff(
    context: QueryContext,
    action: str,
    from_: At,
    to: At = None,
    *,
    under: str | None = None,
    principal: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Diff:
    """List the access gained and lost between two points.

    `gained` is what `check` allows at `to` and not at `from_`, whichever of the two is the later.
    """
    ledger = context.ledger
    principal = validate_filters(context, action, under, principal)
    pager = Pager(tuple[Pin, ListKey], cursor, limit, "diff", ledger.name, action, under, principal)
    if pager.after is None:
        after = START
        if to is None:
            await context.end_due()
        start = await context.viewpoint(from_, "from")
        if to is None and start.time is not None and ledger.is_pending:
            to = AFTER_ALL  # All that has happened, without waiting for the correction.
        stop = await context.viewpoint(to, "to")
    else:
        after = pager.after[1]
        start = await context.pinned(pager.after[0])
        stop = await context.viewpoint_of_list(pager, to)
    ends = ChunkedReader(context, start), ChunkedReader(context, stop)

    cache_key = ledger, context.visibility.user, start.pin, stop.pin, action, under
    impact = None if cursor is None else page_cache.get(cache_key)
    if impact is None:
        impact = await impact_of(ends, await delta_of(ends), action, under)

    answer, next_key = await Comparison(ends, impact, principal).page(after, limit)
    if next_key is not None:
        answer.next = pager.cursor(stop.pin, (start.pin, next_key))
        page_cache.put(cache_key, impact, impact.facts)
    return stop.mark(start.mark(answer))


async def impact_of(ends: Sequence[ChunkedReader], delta: Delta, action: str, under: str | None) -> Impact:
    """Work out which users and resources a delta can have affected."""
    impact = Impact(ends[0].context.ledger.rules, action)
    await impact.trace(ends, delta, under)
    return impact


@dataclass(frozen=True)
class Comparison:
    """Two ends compared, for every user whom either knows, or for one principal."""

    ends: tuple[ChunkedReader, ChunkedReader]
    impact: Impact
    principal: str | None

    async def page(self, after: ListKey, limit: int) -> tuple[Diff, ListKey | None]:
        """One page of differences, and the key to go on from if there may be more."""
        items: list[_Changed | Exposure]
        items, next_key = await page_of(self._scan(after), after, limit)
        answer = Diff([], [], [], None, self.ends[0].position, self.ends[1].position)
        for item in items:
            if isinstance(item, Exposure):
                answer.public.append(item)
            else:
                (answer.gained if item.gained else answer.lost).append(item.access)
        return answer, next_key

    async def _scan(self, after: ListKey) -> Scan[_Changed | Exposure]:
        later = max(self.ends, key=lambda end: end.position)
        async for resources in batches(later, self.impact.resources, after, self.impact.projects):
            while resources:
                count, all_keys = await self._keys_to_check(resources, after)
                while keys := await in_turns(partial(list[ListKey], islice(all_keys, CHECKED_AT_ONCE))):
                    answers = [await end.each(keys, partial(self._make_answerer, end)) for end in self.ends]
                    for key, was, is_now in zip(keys, *answers, strict=True):
                        if was == is_now:
                            continue
                        if isinstance(was, bool) or isinstance(is_now, bool):
                            yield key, _Changed(Access(key.user, key.resource), bool(is_now))
                        else:
                            yield key, Exposure(key.resource, was, is_now)
                    yield keys[-1], None
                yield ListKey.past(resources[count - 1]), None
                resources = resources[count:]

    def _make_answerer(self, end: ChunkedReader, view: View) -> Callable[[ListKey], bool | OpenTo | None]:
        rules = self.impact.rules
        action = self.impact.action
        reads = end.context.visibility.reads
        allows = rules.checker(view)

        def answer(key: ListKey) -> bool | OpenTo | None:
            resource, user, _ = key
            if user == _THE_PUBLIC:
                return rules.open_to(view, resource, action)
            return reads(resource, end.at) and allows(user, action, resource)

        return answer

    async def _keys_to_check(self, resources: list[str], after: ListKey) -> tuple[int, Iterator[ListKey]]:
        """All that has to be asked about the first so many of these resources, in order."""
        if self.principal is not None:
            return len(resources), (ListKey(resource, self.principal) for resource in resources)
        impact = self.impact
        reached = [await end.each(resources, partial(impact.suspects, i)) for i, end in enumerate(self.ends)]
        suspects = dict(zip(resources, zip(*reached, strict=True), strict=True))
        crowded = [id for id, both in suspects.items() if any(s is None or len(s) > FEW_USERS for s in both)]
        # Each may have every user, so it takes only as many as one run gets through.
        were = await self.ends[0].run(crowded, lambda view: partial(self._possible_users, view))
        are = await self.ends[1].run(crowded[: len(were)], lambda view: partial(self._possible_users, view))
        possible = dict(zip(crowded, zip(were, are, strict=False), strict=False))
        count = resources.index(crowded[len(are)]) if len(are) < len(crowded) else len(resources)

        def users_on(resource: str) -> set[str]:
            one, other = suspects[resource]
            if one is None or other is None:
                return {_THE_PUBLIC}.union(*possible[resource])
            users = {*one, *other}
            if resource in possible:
                users &= set().union(*possible[resource])
            return users | {_THE_PUBLIC} if impact.is_altered(resource) else users

        return count, (
            key
            for resource in paced(resources[:count], 1)
            for user in paced(paced_sort(users_on(resource)))
            if (key := ListKey(resource, user)) > after
        )

    def _possible_users(self, view: View, resource: str) -> Collection[str]:
        """What is open to all is open also to the users whom only the other end knows."""
        rules = self.impact.rules
        action = self.impact.action
        users = rules.possible_users(view, resource, action)
        return users | self.impact.newcomers if rules.open_to(view, resource, action) else users
