"""Trees and nested groups have no cycles, and a greatest depth."""

from collections.abc import Callable, Iterable
from graphlib import TopologicalSorter

from ledger.model.facts import Node, View
from ledger.model.names import is_group, quoted
from ledger.model.state import State
from ledger.model.tree import container, contents, lineage
from ledger.rules.case import obstacle
from ledger.rules.subject import Subject
from ledger.wire.questions import Step

MAX_TREE_LEVELS = 10_000
MAX_GROUP_LEVELS = 10_000


def tree_conflict(who: Subject, node: Node, destination: Node, *, new: bool) -> Step | None:
    """What stands against putting `node` into `destination`."""
    view = who.view
    if node.id == destination.id or (
        not new and any(above.id == node.id for above in lineage(view, destination.id))
    ):
        return obstacle(
            "cycle", f"{quoted(node.id)} would sit inside itself", destination, destination.parent_since
        )
    level = _level(who, destination) + 1
    if not new and level > _level(who, node):  # Only what goes deeper than it was needs measuring.
        level += _levels_below(view, node.id)
    if level > MAX_TREE_LEVELS:
        text = f"the tree would be {level:,} levels deep, and the limit is {MAX_TREE_LEVELS:,}"
        return obstacle("too_deep", text, destination)
    return None


def group_conflict(view: View, group: Node, member: str) -> Step | None:
    """What stands against putting the group `member` into `group`."""
    above = _graph(group.id, view.groups)
    if member in above:
        return obstacle("cycle", f"{quoted(member)} would be a member of itself", group)
    below = _graph(member, lambda id: filter(is_group, view.members(id)))
    if len(above) + len(below) > MAX_GROUP_LEVELS:
        level = _longest_path(above) + _longest_path(below)
        if level > MAX_GROUP_LEVELS:
            text = f"groups would nest {level:,} levels deep, and the limit is {MAX_GROUP_LEVELS:,}"
            return obstacle("too_deep", text, group)
    return None


def _level(who: Subject, start: Node) -> int:
    """The number of nodes from the top of the tree down to this one."""
    view = who.view
    known = view.levels if isinstance(view, State) else None  # It lasts from one event to the next.
    if known is None:
        known = who.shared.setdefault(_level, {})
    path: list[str] = []
    node: Node | None = start
    while node is not None and node.id not in known:
        path.append(node.id)
        above = container(view, node)
        node = None if above is None else view.node(above)
    level = len(path) + (0 if node is None else known[node.id])
    known.update(zip(path, range(level, 0, -1), strict=False))
    return level


def _levels_below(view: View, id: str) -> int:
    levels = 0
    layer = [id]
    while layer := [below for above in layer for below in contents(view, above)]:
        levels += 1
    return levels


def _graph(start: str, neighbours: Callable[[str], Iterable[str]]) -> dict[str, list[str]]:
    graph: dict[str, list[str]] = {}
    waiting = [start]
    while waiting:
        if (id := waiting.pop()) not in graph:
            graph[id] = list(neighbours(id))
            waiting += graph[id]
    return graph


def _longest_path(graph: dict[str, list[str]]) -> int:
    sorter = TopologicalSorter(graph)
    length = 0
    sorter.prepare()
    while layer := sorter.get_ready():
        sorter.done(*layer)
        length += 1
    return length
