"""The users and resources that are worth a check, found by index. No rule is decided here."""

import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from heapq import heapify, heappop
from itertools import islice

from ledger.model.facts import View, is_resource
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_named_principal, is_user
from ledger.model.tree import closure, container, contents, lineage
from ledger.model.work import too_long_a_list
from ledger.rules.policy import Policy
from ledger.rules.subject import Subject
from ledger.turns import paced

UNLIMITED = sys.maxsize - 1
_FIRST_TRY = 1000


def possible_users(policy: Policy, view: View, resource: str, action: str) -> set[str]:
    """A superset of the users who may do the action to the resource."""
    if (node := view.node(resource)) is None:
        return set()
    holders = {ADMIN_ROLE, *policy.possible_holders(view, node, policy.rights_behind(action))}
    found = closure(holders, lambda principal: () if is_user(principal) else view.members(principal))
    if AUTHENTICATED in found or EVERYONE in found:
        return set(paced(view.users()))
    return set(filter(is_user, paced(found)))


def possible_resources(
    policy: Policy, who: Subject, action: str, under: str | None, most: int = UNLIMITED
) -> set[str]:
    """A superset of the resources, at or below `under`, to which the subject may do the action.

    Raises `TooLarge` if it would have to hold more than `most`.
    """
    view = who.view
    rights = policy.rights_behind(action)
    is_everywhere = who.is_system or (who.is_admin and ADMIN_ROLE in policy.roles_behind(action))

    def below(id: str) -> Iterable[str]:
        return contents(view, id) if policy.reaches_down else ()

    found: Iterable[str]
    if under is None and is_everywhere:
        found = islice(view.resources(), most + 1)
    elif under is None:
        found = closure(policy.possible_holdings(who, rights), below, most)
    elif view.node(under) is None:
        found = ()
    elif is_everywhere or (policy.reaches_down and _held_from_above(who, under)):
        found = _subtree(view, under, most)
    else:  # Go by the folder or by what the subject holds, whichever turns out to be the smaller.
        size = min(_FIRST_TRY, most)
        while len(found := _subtree(view, under, size)) > size:
            held = list(islice(paced(policy.possible_holdings(who, rights)), size + 1))
            if len(held) <= size:
                found = closure(_within(view, under, held), below, most)
                break
            if size == most:
                break
            size = min(8 * size, most)
    resources = {id for id in paced(found) if not is_named_principal(id) or is_resource(view.node(id))}
    if len(found if isinstance(found, list) else resources) > most:
        raise too_long_a_list(most)
    return resources


def from_on(among: Sequence[str], after: str | None) -> Iterator[str]:
    """The sorted candidates past `after`."""
    start = 0 if after is None else bisect_right(among, after)
    return map(among.__getitem__, range(start, len(among)))


def _subtree(view: View, top: str, most: int) -> list[str]:
    """A node and all below it, or one more than `most` of them."""
    found = [top]
    for id in found:  # The list grows as it is read.
        found += islice(contents(view, id), most + 1 - len(found))
        if len(found) > most:
            break
    return found


def in_order(candidates: Iterable[str], after: str | None) -> Iterator[str]:
    """The candidates past `after`. Only as many are sorted as are taken."""
    waiting = list(candidates) if after is None else [name for name in candidates if name > after]
    heapify(waiting)
    while waiting:
        yield heappop(waiting)


def _held_from_above(who: Subject, id: str) -> bool:
    return any(node.owner == who.name or who.rows(node.id) for node in lineage(who.view, id))


def _within(view: View, top: str, ids: Iterable[str]) -> list[str]:
    """Those of `ids` that are `top` or lie below it. No way up is walked twice."""
    inside = {top: True}
    found = []
    for start in ids:
        id: str | None = start
        path = []
        while id is not None and id not in inside:
            path.append(id)
            node = view.node(id)
            id = None if node is None else container(view, node)
        answer = id is not None and inside[id]
        for passed in path:
            inside[passed] = answer
        if answer:
            found.append(start)
    return found
