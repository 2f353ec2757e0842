"""The users and resources that are worth a check, found by index. No rule is decided here."""

from collections.abc import Iterable, Iterator
from heapq import heapify, heappop

from ledger.model.facts import View, is_resource
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_named_principal, is_user
from ledger.model.tree import closure, container, contents, descendants, lineage
from ledger.rules.policy import Policy
from ledger.rules.subject import Subject


def possible_users(policy: Policy, view: View, resource: str, action: str) -> set[str]:
    """A superset of the users who may do the action to the resource."""
    if (node := view.node(resource)) is None:
        return set()
    holders = {ADMIN_ROLE, *policy.possible_holders(view, node, policy.rights_behind(action))}
    found = closure(holders, lambda principal: () if is_user(principal) else view.members(principal))
    if AUTHENTICATED in found or EVERYONE in found:
        return set(view.users())
    return set(filter(is_user, found))


def possible_resources(policy: Policy, who: Subject, action: str, under: str | None) -> set[str]:
    """A superset of the resources, at or below `under`, to which the subject may do the action."""
    view = who.view
    rights = policy.rights_behind(action)
    found: Iterable[str]
    if under is not None and view.node(under) is None:
        return set()
    if who.is_system or (who.is_admin and ADMIN_ROLE in policy.roles_behind(action)):
        found = view.resources() if under is None else [under, *descendants(view, under)]
    elif under is not None and policy.reaches_down and _held_from_above(who, under):
        found = [under, *descendants(view, under)]
    else:
        found = policy.possible_holdings(who, rights)
        if under is not None:
            found = _within(view, under, found)
        if policy.reaches_down:
            found = closure(found, lambda id: contents(view, id))
    return {id for id in found if not is_named_principal(id) or is_resource(view.node(id))}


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
