"""Finding the entries of a history that were applied, and yet changed nothing."""

from collections.abc import Mapping, Sequence

from ledger.model.names import is_named_principal
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.viewpoint import Viewpoint
from ledger.wire.history import Difference, Item

_OF_ACCESS = ("permission.granted", "permission.revoked", "acl.replaced", "member.added", "member.removed")
_NO_DIFFERENCE = Difference()


async def mark_unchanged(
    context: QueryContext, items: Sequence[Item], differences: Mapping[int, Difference]
) -> None:
    """Clear `changed` where that is certain, and the caller may know. `differences` are the whole ones."""
    known_at = context.ledger.size - 1 if context.known_at is None else context.known_at
    for item in items:
        if (
            item.outcome != "refused"
            and await _changed_nothing(context, item, differences[item.position])
            and context.visibility.reads_acl(item.resource or item.group or "", item.position)
        ):
            # Among late entries, what it did on arrival may not be what it did in order of time.
            segment = await context.timeline.segment_at(item.position, known_at)
            item.changed = segment.stretch is not None


async def _changed_nothing(context: QueryContext, item: Item, difference: Difference) -> bool:
    """Whether an entry had no effect. One about a principal that did not exist can seem to have had one."""
    if item.type in _OF_ACCESS and difference == _NO_DIFFERENCE:
        return True
    if item.type == "resource.deleted" and not difference.reached:
        name = item.resource
    elif item.type == "permission.revoked" and difference.before is None:
        name = item.principal
    else:
        return False
    if name is None or not is_named_principal(name) or context.visibility.user is not None:
        return False
    return await context.ask(Viewpoint(item.position - 1), lambda view: view.node(name) is None)
