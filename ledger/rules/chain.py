"""Rights that reach down a tree: the walk that `standard`, `cedar`, `cloud-pipeline` and `enonic` share."""

from collections.abc import Callable, Iterator

from msgspec import Struct

from ledger.model.facts import Node, View
from ledger.model.names import quoted
from ledger.model.tree import lineage
from ledger.rules.findings import Finding, Steps
from ledger.rules.subject import Subject
from ledger.wire.questions import Step

# The weight of a ruling. Of equal weights the nearer wins, and a final ruling ends the walk.
WEAK, STRONG, FINAL = range(3)


class Ruling(Struct, frozen=True):
    """What one node decides about a right."""

    weight: int
    node: Node
    finding: Finding


def chain(view: View, id: str) -> Iterator[Node]:
    """The resource and its ancestors, up to and including the first that does not inherit."""
    for node in lineage(view, id):
        yield node
        if not node.inherit:
            return


def along_chain(
    who: Subject,
    right: str,
    start: Node,
    ruling_at: Callable[[Subject, str, Node], Ruling | None],
    explain_no_ruling: Callable[[Subject, str, Node], Steps],
) -> Finding:
    """Decide a right by the weightiest ruling of any node on the chain. With none, the answer is no."""
    if (best := ruling_on(who, right, start, ruling_at)) is None:
        return Finding(False, explain_no_ruling, (right, start))
    return Finding(best.finding.allowed, _explain_ruling, (best, start))


def ruling_on(
    who: Subject, right: str, start: Node, ruling_at: Callable[[Subject, str, Node], Ruling | None]
) -> Ruling | None:
    """The weightiest ruling of any node on the chain.

    The subject remembers the outcome at each node, so a whole subtree costs one visit to each node.
    """
    known: dict[str, Ruling | None] = who.memo.setdefault(right, {})
    node: Node | None = start
    visited = []
    best = None
    while node is not None:
        if node.id in known:
            best = known[node.id]
            break
        ruling = ruling_at(who, right, node)
        visited.append((node.id, ruling))
        if node.parent is None or not node.inherit or (ruling is not None and ruling.weight == FINAL):
            break
        node = who.view.node(node.parent)
    for id, ruling in reversed(visited):
        if ruling is not None and (best is None or ruling.weight >= best.weight):
            best = ruling
        known[id] = best
    return best


def inheritance_steps(view: View, top: Node, bottom: Node) -> Steps:
    """Explain how a right passes down from `top` to `bottom`."""
    steps = []
    for node in chain(view, bottom.id):
        if node.id == top.id or node.parent is None:
            break
        text = f"{quoted(node.id)} inherits from its parent {quoted(node.parent)}"
        # The creation comes first, even if it arrived late.
        since = max({node.parent_since, node.inherit_since} - {node.created}, default=node.created)
        steps.append(Step("parent", text, since, resource=node.id, parent=node.parent))
    return reversed(steps)


def end_of_chain(view: View, start: Node) -> Steps:
    """Explain where inheritance is turned off, if that is what ends the chain."""
    for node in chain(view, start.id):
        if not node.inherit and node.parent is not None:
            text = f"{quoted(node.id)} does not inherit, so nothing above it counts"
            yield Step("no_inherit", text, node.inherit_since, resource=node.id)


def _explain_ruling(who: Subject, ruling: Ruling, start: Node) -> Steps:
    yield from ruling.finding.steps(who)
    yield from inheritance_steps(who.view, ruling.node, start)
