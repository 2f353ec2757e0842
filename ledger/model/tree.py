"""Walks up and down the tree. None recurses, so depth costs no stack."""

from collections.abc import Callable, Collection, Iterable, Iterator

from ledger.model.facts import Node, View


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


def closure(starts: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    """The starts, and all that any number of steps leads to. A ring does no harm."""
    found = set(starts)
    layer = found
    while layer := {onward for id in layer for onward in neighbours(id)} - found:
        found |= layer
    return found
