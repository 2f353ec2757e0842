"""Walks up and down the tree. None recurses, so depth costs no stack."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain

from ledger.model.facts import Node, View
from ledger.model.work import too_long_a_list
from ledger.turns import paced


def container(view: View, node: Node) -> str | None:
    """What the node sits in."""
    return node.owner if view.sits_in_owner else node.parent


def contents(view: View, id: str) -> Collection[str]:
    """What sits directly in the node."""
    return view.owned(id) if view.sits_in_owner else view.children(id)


def lineage(view: View, id: str) -> Iterator[Node]:
    """The node, then each container above it. Nothing, if there is no such node."""
    node = view.node(id)
    while node is not None:
        yield node
        above = container(view, node)
        node = None if above is None else view.node(above)


def descendants(view: View, id: str) -> list[str]:
    """Everything below the node, each container before its contents."""
    found = list(contents(view, id))
    for below in found:  # The list grows as it is read.
        found.extend(contents(view, below))
    return found


def closure(
    starts: Iterable[str], neighbours: Callable[[str], Iterable[str]], most: float = math.inf
) -> set[str]:
    """The starts, and all that any number of steps leads to. A ring does no harm.

    It pauses, so the view must stay still. Raises `TooLarge` as soon as it has found more than `most`.
    """
    found: set[str] = set()
    while True:
        layer = []
        for id in paced(starts):
            if id not in found:
                found.add(id)
                layer.append(id)
                if len(found) > most:
                    raise too_long_a_list(int(most))
        if not layer:
            return found
        starts = chain.from_iterable(map(neighbours, paced(layer)))
