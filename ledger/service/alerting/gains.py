"""What one entry gave to the public, to new admins, or to anyone under a folder.

The state before the entry is compared with the state after it, so the type of its event plays no part.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, EVERYONE, is_group
from ledger.model.tree import closure
from ledger.rules import RuleSet
from ledger.rules.policy import EVENT_ACTIONS
from ledger.service.queries.diff import Comparison, impact_of
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.impact import Impact
from ledger.service.queries.engine.scan import START, ListKey, batches
from ledger.service.queries.people import members_of
from ledger.wire.questions import OPENNESS
from projections.read.delta import Delta

COMPARED_AT_ONCE = 1000


Found = AsyncGenerator[tuple[str, str, str | None], None]  # A principal, a resource and an action.


@dataclass(frozen=True)
class Transition:
    """A ledger just before and just after one entry, and the facts that differ."""

    before: ChunkedReader
    after: ChunkedReader
    delta: Delta

    @property
    def rules(self) -> RuleSet:
        return self.after.context.ledger.rules

    def creates(self, id: str) -> bool:
        return id in self.delta.after and id not in self.delta.before

    async def made_public(self, actions: Sequence[str], under: str | None) -> Found:
        """Find what is open to a wider public than it was."""
        links = self.delta.links
        tails = list({tail for tail, _ in links})
        public = set[str]()
        for end in (self.before, self.after):
            answers = await end.map(self._stands_for_strangers, tails)
            public.update(tail for tail, is_public in zip(tails, answers, strict=True) if is_public)
        delta = replace(self.delta, links=[link for link in links if link[0] in public])
        async for impact in self._impacts(delta, actions, under):
            open_to = partial(self.rules.open_to, action=impact.action)
            async for ids in batches(self.after, impact.resources, START):
                now = await self.after.map(open_to, ids)
                opened = {id: to for id, to in zip(ids, now, strict=True) if to is not None}
                for id, was in zip(opened, await self.before.map(open_to, list(opened)), strict=True):
                    if OPENNESS[opened[id]] > OPENNESS[was]:
                        yield opened[id], id, impact.action

    async def access_gained(self, actions: Sequence[str], under: str | None) -> Found:
        """Find the gains that `diff` lists. A wider public counts as one too."""
        async for impact in self._impacts(self.delta, actions, under):
            comparison = Comparison((self.before, self.after), impact, None)
            key: ListKey | None = START
            while key is not None:
                page, key = await comparison.page(key, COMPARED_AT_ONCE)
                for each in page.public:
                    if each.after is not None and OPENNESS[each.after] > OPENNESS[each.before]:
                        yield each.after, each.resource, impact.action
                for access in page.gained:
                    yield access.user, access.resource, impact.action

    async def joined(self, groups: Sequence[str]) -> Found:
        """Find who has come into these groups, at any depth."""
        for group in groups if self.delta.links or any(map(is_group, self.delta.after)) else ():
            were, are = [await end.ask(partial(_within, group)) for end in (self.before, self.after)]
            for member in sorted(are - were):
                if member != group and not is_group(member):
                    yield member, group, None

    def _stands_for_strangers(self, view: View, principal: str) -> bool:
        behind = closure([principal], partial(self.rules.upstream, view))
        return AUTHENTICATED in behind or EVERYONE in behind

    async def _impacts(
        self, delta: Delta, actions: Sequence[str], under: str | None
    ) -> AsyncIterator[Impact]:
        """Yield each action's impact, if it has any. Rights that the same roles stand behind share one."""
        traced: dict[object, Impact] = {}
        for action in actions if delta.links or delta.before or delta.after else ():
            key = action if action in EVENT_ACTIONS else tuple(self.rules.roles_behind(action))
            if key not in traced:
                traced[key] = await impact_of((self.before, self.after), delta, action, under)
            if traced[key].resources:
                yield replace(traced[key], action=action)


def _within(group: str, view: View) -> set[str]:
    return closure([group], lambda id: members_of(view, id) if id == group or is_group(id) else ())
