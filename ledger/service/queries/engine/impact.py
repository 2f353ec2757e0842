"""Whose answers on which resources a set of changed facts can have changed. No rule is decided here.

Rights flow along links: from a member to its group, from a row's principal or an owner to the
resource, from a parent to its child. If a check differs between two ends, then either the resource
itself differs, or at one end a changed link lies on a way from the user to the resource. So each
changed link makes suspects of the users upstream of its tail, on the resources downstream of its
head. This may suspect too many, never too few: each suspect is then checked at both ends.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from operator import eq

from ledger.model import work
from ledger.model.errors import TooLarge
from ledger.model.facts import Node, View, is_resource
from ledger.model.names import AUTHENTICATED, EVERYONE, is_named_principal, is_user
from ledger.model.tree import closure, contents
from ledger.rules import RuleSet
from ledger.rules.chain import chain
from ledger.rules.policy import EVENT_ACTIONS
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks, in_order
from ledger.turns import in_turns, paced
from projections.read.delta import Delta

_MOVES_AT_ONCE = 64  # Each has two chains, which may be as long as a tree is deep.
_LIMITED_BY_DEPTH = ("create", "create_draft")

Sources = dict[str, list[str]]


@dataclass
class Impact:
    """The resources, and the users on each, whose answers for one action may have changed.

    `resources` is sorted. `newcomers` are the users whom only one end knows, and `projects` those
    that only one end has.
    """

    rules: RuleSet
    action: str
    resources: list[str] = field(default_factory=list)
    newcomers: set[str] = field(default_factory=set)
    projects: set[str] = field(default_factory=set)
    _tails: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # By head.
    _altered: dict[str, bool] = field(default_factory=dict)  # Whether that can matter to a user.
    _sources: list[Sources] = field(default_factory=list)  # For each end, what is downstream of a head.

    @property
    def facts(self) -> int:
        """Its size, as the page cache counts."""
        return sum(map(len, (self.resources, self.newcomers, self._altered, *self._sources)))

    def is_altered(self, resource: str) -> bool:
        """Whether the resource itself differs, apart from its links."""
        return resource in self._altered

    def suspects(self, end: int, view: View) -> Callable[[str], Collection[str] | None]:
        """For a resource, the users whom the changes reach at one end. None if that may be anyone."""
        rules = self.rules
        sources = self._sources[end]
        roles = rules.roles_behind(self.action)

        @cache
        def users_behind(tails: frozenset[str]) -> Collection[str] | None:
            found = closure(tails, lambda principal: rules.upstream(view, principal))
            return None if AUTHENTICATED in found or EVERYONE in found else set(filter(is_user, paced(found)))

        def on(resource: str) -> Collection[str] | None:
            if self._altered.get(resource):
                return None
            heads = closure([resource, *roles], lambda id: sources.get(id, ()))
            return users_behind(frozenset().union(*(self._tails.get(head, ()) for head in heads)))

        return on

    async def trace(self, ends: Sequence[ChunkedReader], delta: Delta, under: str | None) -> None:
        """Follow a delta's changes through both ends, and fill in `resources` and `newcomers`."""
        moved = await self._read(delta)
        try:
            await self._follow(ends, moved)
        except TooLarge:
            if under is None:
                raise
            await self._suspect_all(ends, under)
            return
        reached = await in_turns(lambda: set(paced(itertools.chain(self._altered, *self._sources))))
        is_everywhere = any(role in reached for role in self.rules.roles_behind(self.action))
        found: list[Collection[str]] = []
        if under is None:
            # What the later end lacks is among the altered, and that end is often in memory.
            later = max(ends, key=lambda end: end.position)
            found = [reached, await later.everything(None) if is_everywhere else ()]
        for end in ends:
            if under is not None and end.context.visibility.reads(under, end.at):
                found.append(await (end.everything(under) if is_everywhere else end.within(under, reached)))
        self.resources = await in_order(id for some in found for id in some)

    async def _follow(self, ends: Sequence[ChunkedReader], moved: list[str]) -> None:
        if self.rules.reaches_down:
            await self._link_moves(ends, moved)
        for end in ends:
            if self.action in _LIMITED_BY_DEPTH:
                self._altered.update(dict.fromkeys(await end.walk(moved, contents), True))
            self._sources.append(await self._downstream(end))

    async def _suspect_all(self, ends: Sequence[ChunkedReader], under: str) -> None:
        """Suspect everyone on all that is in a folder, since the changes reach too far to be followed."""
        found = [await end.everything(under) for end in ends if end.context.visibility.reads(under, end.at)]
        self.resources = await in_order(itertools.chain(*found))
        self._altered = dict.fromkeys(self.resources, True)
        self._sources = [{} for _ in ends]

    async def _downstream(self, end: ChunkedReader) -> Sources:
        """Map all that lies downstream of a changed link to what leads to it.

        The way back from a resource skips all that only passes rights on, so depth costs nothing.
        """
        sources = await end.walk(self._tails, self.rules.downstream)
        async for ids in in_chunks(sources):
            for id in ids:  # Nearest first.
                if len(sources[id]) == 1 and (source := sources[id][0]) not in self._tails:
                    sources[id] = sources[source]
        return sources

    async def _read(self, delta: Delta) -> list[str]:
        """Note what differs, and return what has moved or has turned its inheritance."""
        moved = []
        new = itertools.filterfalse(delta.before.__contains__, delta.after)
        async for ids in in_chunks(itertools.chain(delta.before, new)):
            for id in ids:
                before, after = delta.before.get(id), delta.after.get(id)
                if is_named_principal(id) and is_resource(before) != is_resource(after):
                    self.projects.add(id)
                    self._altered[id] = True
                if before is not None and after is not None:
                    self._compare(before, after)
                    if _placement(before, self.action) != _placement(after, self.action):
                        moved.append(id)
                elif is_user(id):
                    self.newcomers.add(id)
                elif not is_named_principal(id):
                    self._altered[id] = True
                elif (node := before or after) is not None and node.owner is not None:
                    self._tails[id].add(node.owner)
        async for links in in_chunks(delta.links):
            for tail, head in links:
                # All that lies below a resource which only one end has is new, gone or moved itself.
                if (head in delta.before) == (head in delta.after) or is_named_principal(head):
                    self._tails[head].add(tail)
        return moved

    def _compare(self, before: Node, after: Node) -> None:
        id = before.id
        if before.kind != after.kind:  # The id was used again.
            self._tails[id].add(EVERYONE)
        if before.owner != after.owner:
            self._tails[id].update(filter(None, (before.owner, after.owner)))
        if _own_state(before) != _own_state(after):
            # It can stand in the way of an event, and decide what `anonymous` holds.
            self._altered[id] = self.action in EVENT_ACTIONS or id in self.projects

    async def _link_moves(self, ends: Sequence[ChunkedReader], moved: list[str]) -> None:
        """Turn moves into changed links.

        A move matters to whoever is named on the ancestors that it leaves or comes under.
        """
        reads = 0
        async for ids in in_chunks(moved, _MOVES_AT_ONCE):
            chains = [await end.map(_top_down, ids) for end in ends]
            reads += sum(map(len, itertools.chain(*chains)))
            if reads > work.MAX_READS_PER_QUESTION:
                raise work.too_many_reads(work.MAX_READS_PER_QUESTION)
            shared = list(map(_in_common, *chains))
            for end, own in zip(ends, chains, strict=True):
                others = [each[count:-1] for each, count in zip(own, shared, strict=True)]
                for id, principals in zip(ids, await end.map(_named_on, others), strict=True):
                    if principals:
                        self._tails[id] |= principals


def _placement(node: Node, action: str) -> object:
    return node.parent, node.inherit, node.owner if action in _LIMITED_BY_DEPTH else None


def _own_state(node: Node) -> object:
    return node.status, node.published is None, node.successor, node.parent, node.inherit


def _top_down(view: View, id: str) -> list[str]:
    return [node.id for node in chain(view, id)][::-1]


def _in_common(one: list[str], other: list[str]) -> int:
    return sum(takewhile(bool, map(eq, one, other)))


def _named_on(view: View, ids: list[str]) -> set[str]:
    owners = (node.owner for id in ids if (node := view.node(id)) is not None)
    return set(filter(None, owners)).union(*map(view.rows, ids))
