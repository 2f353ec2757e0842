"""Paths through the `arvados` graph of owners and permission links.

An edge leads from an owner to its object at `can_manage`, and from a row's principal to its resource
at the row's level. A path is worth a level if every edge on it is. It goes on through any group, and
through a user only if the edge into that user is `can_manage`.

Nothing is computed ahead of a question, so a grant costs the same in any ledger. A question searches
from both ends in turn, an edge at a time, until the searches meet or either runs out. It therefore costs
about twice the smaller side: little for a user who owns a million objects, or an object with 10,000 links.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, cycle, pairwise, repeat
from typing import NamedTuple

from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, EVERYONE, is_group, is_user
from ledger.rules.subject import Subject

LEVELS = ("can_read", "can_write", "can_manage")
_RANK = {level: rank for rank, level in enumerate(LEVELS)}
_MANAGE = _RANK["can_manage"]

# Most objects have few edges above them, and the past is cheaper to load from that side alone.
_HEAD_START_EDGES = 32

Order = Callable[[Iterable[str]], Iterable[str]]


class Edge(NamedTuple):
    """An ownership or a permission link, from the principal (`tail`) to the object (`head`)."""

    tail: str
    head: str
    level: str
    since: int
    owns: bool


class _ForwardSearch:
    """The search from the user. Both tables map a node to the one before it."""

    def __init__(self, who: Subject, level: str, order: Order = iter) -> None:
        starts = [who.name, AUTHENTICATED, EVERYONE] if who.is_signed_in else [EVERYONE]
        self.through: dict[str, str | None] = dict.fromkeys(starts)  # Where a path may go on.
        self.reached: dict[str, str] = {}
        self.steps = _forwards(who.view, _RANK[level], self.through, self.reached, order)


class _BackwardSearch:
    """The search from the object. `leading` maps a node to the one after it."""

    def __init__(self, view: View, goal: str, level: str, order: Order = iter) -> None:
        self.goal = goal
        self.leading: dict[str, str | None] = {goal: None}
        self.steps = _backwards(view, _RANK[level], goal, self.leading, order)


def leads_to(who: Subject, goal: str, level: str) -> bool:
    """Whether a path is worth this level. Both searches go on from where the last question left them."""
    backward = who.shared.get(level)
    if backward is None or backward.goal != goal:
        backward = who.shared[level] = _BackwardSearch(who.view, goal, level)
    return _meeting_point(_forward_search(who, level), backward) is not None


def best(who: Subject, goal: str) -> list[Edge]:
    """The edges of the best path. It searches afresh and in order, so one state always gives one path."""
    for level in reversed(LEVELS):
        forward = _ForwardSearch(who, level, sorted)
        backward = _BackwardSearch(who.view, goal, level, sorted)
        if (middle := _meeting_point(forward, backward)) is not None:
            before = forward.through[middle] if middle in forward.through else forward.reached[middle]
            nodes = [*reversed(_follow(forward.through, before)), *_follow(backward.leading, middle)]
            return [_edge(who.view, tail, head) for tail, head in pairwise(nodes)]
    return []


def all_reached(who: Subject, level: str) -> Collection[str]:
    """Every object to which the subject has a path of this level."""
    forward = _forward_search(who, level)
    for _ in forward.steps:
        pass
    return forward.reached


def all_leading_to(view: View, goal: str, level: str) -> Collection[str]:
    """The goal, and every principal that has a path of this level to it."""
    backward = _BackwardSearch(view, goal, level)
    for _ in backward.steps:
        pass
    return backward.leading


def tails_through(view: View, id: str) -> list[str]:
    """Where the edges begin that bear on what this user or group holds.

    Reading a user leads no further. Writing to one does: it is what giving away the user's things takes.
    """
    return [tail for tail, worth in _edges_into(view, id, iter) if worth > 0 or not is_user(id)]


def heads_after(view: View, id: str) -> list[str]:
    """Where this principal's edges end, less the users whom it only reads."""
    heads = list(view.owned(id))
    for head in view.granted(id):
        if not is_user(head) or ((row := view.rows(head).get(id)) and row.allow != ("can_read",)):
            heads.append(head)
    return heads


def _forward_search(who: Subject, level: str) -> _ForwardSearch:
    forward: _ForwardSearch | None = who.memo.get(level)
    if forward is None:
        forward = who.memo[level] = _ForwardSearch(who, level)
    return forward


def _meeting_point(forward: _ForwardSearch, backward: _BackwardSearch) -> str | None:
    """A node on a path from the user to the goal, if there is such a path."""
    goal, through, leading = backward.goal, forward.through, backward.leading
    if goal in forward.reached:
        return goal
    if met := through.keys() & leading.keys():
        return min(met)
    turns = chain(repeat(backward.steps, _HEAD_START_EDGES), cycle((forward.steps, backward.steps)))
    while (id := next(next(turns), None)) is not None:
        if (id in through and id in leading) or goal in forward.reached:
            return id
    return None


def _forwards(
    view: View, rank: int, through: dict[str, str | None], reached: dict[str, str], order: Order
) -> Iterator[str]:
    """Follow the edges outwards, nearest first, and yield the head of each."""
    tails = list(through)
    for tail in tails:  # The list grows as it is read.
        for head, worth in _edges_from(view, tail, order):
            if worth >= rank:
                reached.setdefault(head, tail)
                if head not in through and (is_group(head) or (is_user(head) and worth == _MANAGE)):
                    through[head] = tail
                    tails.append(head)
            yield head


def _backwards(
    view: View, rank: int, goal: str, leading: dict[str, str | None], order: Order
) -> Iterator[str]:
    """Follow the edges inwards, nearest first, and yield the tail of each."""
    heads = [goal]
    for head in heads:  # The list grows as it is read.
        needed = _MANAGE if is_user(head) and head != goal else rank
        for tail, worth in _edges_into(view, head, order):
            if worth >= needed and tail not in leading:
                leading[tail] = head
                heads.append(tail)
            yield tail


def _edges_from(view: View, tail: str, order: Order) -> Iterator[tuple[str, int]]:
    for head in order(view.granted(tail)):
        if (row := view.rows(head).get(tail)) is not None:
            yield head, _RANK[row.allow[0]]
    for head in order(view.owned(tail)):
        yield head, _MANAGE


def _edges_into(view: View, head: str, order: Order) -> Iterator[tuple[str, int]]:
    node = view.node(head)
    rows = view.rows(head)
    if node is not None and node.owner is not None:
        yield node.owner, _MANAGE
    for tail in order(rows):
        yield tail, _RANK[rows[tail].allow[0]]


def _follow(links: dict[str, str | None], id: str | None) -> list[str]:
    nodes = []
    while id is not None:
        nodes.append(id)
        id = links[id]
    return nodes


def _edge(view: View, tail: str, head: str) -> Edge:
    node = view.node(head)
    if node is not None and node.owner == tail:
        return Edge(tail, head, "can_manage", node.owner_since, owns=True)
    row = view.rows(head)[tail]
    return Edge(tail, head, row.allow[0], row.since(row.allow[0]), owns=False)
