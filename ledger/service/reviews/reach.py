"""How far each grant of a network reaches, and which is the more powerful."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_named_principal, is_user
from ledger.model.tree import closure
from ledger.rules import RuleSet
from ledger.service.queries.engine.chunked_reader import in_chunks
from ledger.service.reviews.grants import Grant, Network, item_id, owners_rights
from ledger.turns import in_turns, paced, paced_sort
from ledger.wire.questions import OpenTo
from ledger.wire.reviews import Reach

_NO_RIGHT = 0


class Ranked(NamedTuple):
    """An item of a review. `since` gave its strongest right. `behind` stands for the grants it leads to."""

    id: str
    grant: Grant
    since: int
    reach: Reach
    behind: int


async def ranked(rules: RuleSet, network: Network) -> list[Ranked]:
    """Order the grants by their strongest right, and then by how many users get it on how many resources."""
    flow = _Flow(rules, network)
    await flow.prepare()

    def weighed() -> Iterator[tuple[tuple[object, ...], Ranked]]:
        for grant in paced(network.grants, 8):
            power, item = flow.measure(grant)
            reach, key = item.reach, grant.key
            weight = -power, reach.open_to is None, -reach.resources * reach.users, -reach.all_resources
            yield (*weight, key.resource, key.principal, key.kind), item

    return await in_turns(lambda: [item for _, item in paced(paced_sort(weighed()))])


class _Flow:
    """Follows rights forwards through a network. A rank is a right's place in `_labels`."""

    def __init__(self, rules: RuleSet, network: Network) -> None:
        self._rules = rules
        self._network = network
        rights = rules.vocabulary.rights
        by_power = sorted(
            rights.names,
            key=lambda right: (
                rules.managing_action in rights.included_in[right],
                len(rights.included_in[right]),
            ),
        )
        self._labels = [None, *by_power, "admin"]
        self._ranks = {right: rank for rank, right in enumerate(by_power, 1)}
        self._unlimited = len(self._labels) - 1
        self._owners_rank = self._strongest(owners_rights(rules))
        self._sizes = Counter[str]()  # How many of the resources each node passes its rights down to.
        self._heads = defaultdict[str, list[tuple[str, int, Grant | None]]](list)
        self._tails = defaultdict[str, list[str]](list)
        self._onward = cache(self._follow)
        self._users = cache(self._count_users)

    async def prepare(self) -> None:
        network = self._network
        async for grants in in_chunks(network.grants):
            for grant in (each for each in grants if each.key in network.passing):
                self._heads[grant.key.principal].append((grant.key.resource, self._rank(grant), grant))
                self._tails[grant.key.resource].append(grant.key.principal)
        below = defaultdict[str, list[str]](list)
        async for ids in in_chunks(network.above):
            for id in ids:
                below[network.above[id]].append(id)
                if is_named_principal(id):
                    self._heads[network.above[id]].append((id, self._owners_rank, None))
                    self._tails[id].append(network.above[id])
        top_down = [id for id in below if id not in network.above]
        for id in top_down:  # The list grows as it is read.
            top_down += below.get(id, ())
        self._sizes.update(network.resources)
        async for ids in in_chunks(reversed(top_down)):
            for id in ids:
                if id in network.above:
                    self._sizes[network.above[id]] += self._sizes[id]

    def _rank(self, grant: Grant) -> int:
        """The strongest right that can pass along a grant."""
        if grant.key.kind == "row":
            return self._strongest(grant.rights)
        is_of_resource = grant.key.kind == "ownership" and self._sizes[grant.key.resource]
        return self._owners_rank if is_of_resource else self._unlimited

    def measure(self, grant: Grant) -> tuple[int, Ranked]:
        """Return the rank of the strongest right that a grant leads to, and the grant as an item."""
        key = grant.key
        rank = self._rank(grant)
        leads_on = key in self._network.passing or key.kind == "ownership"
        power, resources, all_resources, behind = self._onward(key.resource, rank if leads_on else _NO_RIGHT)
        reach = Reach(self._labels[power], resources, all_resources, *self._users(key.principal))
        since = grant.since[grant.rights.index(self._labels[rank]) if grant.rights else 0]
        return power, Ranked(item_id(key), grant, since, reach, behind)

    def _strongest(self, rights: Iterable[str]) -> int:
        return max((self._ranks[right] for right in rights), default=_NO_RIGHT)

    def _follow(self, start: str, rank: int) -> tuple[int, int, int, int]:
        """From a node held at a rank: the best rank, its resources, all resources, and the grants' hash."""
        best = {start: rank}
        passed = set()
        waiting = [start] if rank else []
        for tail in paced(waiting):  # The list grows as it is read.
            for head, limit, grant in paced(self._heads.get(tail, ())):
                passed.add(grant)
                if (onward := min(best[tail], limit)) > best.get(head, _NO_RIGHT):
                    best[head] = onward
                    waiting.append(head)
        held = {id: rank for id, rank in best.items() if rank and self._sizes[id]}
        by_role = max(
            (min(best[id], self._rank_of_role(id)) for id in best if id in self._network.roles), default=0
        )
        power = max([by_role, *held.values()])
        everything = len(self._network.resources)
        strongest = {id for id, rank in held.items() if rank == power}
        return (
            power,
            everything if by_role and by_role == power else self._count(strongest),
            everything if by_role else self._count(set(held)),
            hash(frozenset(passed - {None})),
        )

    def _rank_of_role(self, role: str) -> int:
        if role == ADMIN_ROLE:
            return self._unlimited
        return self._strongest(right for right in self._ranks if role in self._rules.roles_behind(right))

    def _count(self, tops: set[str]) -> int:
        """Count the resources at or below any of these nodes, each once."""
        above = self._network.above

        def is_covered(id: str) -> bool:
            while id in above:
                if (id := above[id]) in tops:
                    return True
            return False

        return sum(self._sizes[id] for id in paced(tops, 16) if len(tops) == 1 or not is_covered(id))

    def _count_users(self, principal: str) -> tuple[int, OpenTo | None]:
        found = closure([principal], lambda id: self._tails.get(id, ()))
        if AUTHENTICATED in found or EVERYONE in found:
            return self._network.user_count, "everyone" if EVERYONE in found else "authenticated"
        return sum(map(is_user, found)), None
