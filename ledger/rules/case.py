"""An event that is being judged, with the nodes that it names."""

from collections.abc import Iterator

from msgspec import Struct

from ledger.model import events
from ledger.model.events import Event
from ledger.model.facts import Node, View
from ledger.model.names import is_named_principal, is_user
from ledger.rules.subject import Subject
from ledger.wire.questions import Step


class Case(Struct, frozen=True):
    """An event, its actor, and the nodes that it names."""

    who: Subject
    event: Event
    node: Node  # The event's resource or group. For a creation, the node as it would be.
    source: Node | None = None
    destination: Node | None = None  # The new parent, or the new owner where things sit in those.
    new: bool = False  # Whether the event creates the node.
    strict: bool = (
        False  # Whether the rule set's weak spots are closed to the actor, where it can close them.
    )


class Missing(Exception):
    """The event names a resource that does not exist."""

    def __init__(self, field: str, id: str) -> None:
        self.field = field
        self.id = id


def case_of(who: Subject, event: Event) -> Case:
    """Look up the nodes that an event names. Raises `Missing` if one does not exist."""
    view = who.view
    if events.is_acl_event(event):
        return Case(who, event, find(view, "resource", event.resource))
    if events.is_member_event(event):
        return Case(who, event, find(view, "group", event.group))
    if events.is_creation(event):
        return _creation(who, event)
    node = find(view, "resource", event.resource)
    if type(event) is events.ResourceMoved:
        return Case(who, event, node, destination=find(view, "parent", event.parent))
    if type(event) is events.OwnerChanged and view.sits_in_owner:
        return Case(who, event, node, destination=find(view, "owner", event.owner))
    return Case(who, event, node)


def find(view: View, field: str, id: str) -> Node:
    """The node of this id. A principal is never missing: it exists from its first mention."""
    if (node := view.node(id)) is not None:
        return node
    if not is_named_principal(id):
        raise Missing(field, id)
    return _blank(id, id.partition(":")[0])


def must_exist(event: Event) -> Iterator[tuple[str, str]]:
    """The `resource`, `source` and `parent` that the event takes for granted, by field."""
    for field in ("source", "parent") if events.is_creation(event) else ("resource", "parent"):
        if (id := getattr(event, field, None)) is not None:
            yield field, id


def obstacle(rule: str, text: str, node: Node, position: int | None = None) -> Step:
    """Make the step for a conflict.

    Its text names nothing that the event does not, so it gives no secret away.
    """
    return Step(rule, text, node.created if position is None else position, resource=node.id)


def _creation(who: Subject, event: events.Creation) -> Case:
    view = who.view
    parent = event.parent
    source = None
    owner = who.name if is_user(who.name) else None
    if isinstance(event, events.ResourceCreated):
        kind = event.kind
        owner = event.owner or owner
    else:
        source = find(view, "source", event.source)
        kind = source.kind

    if event.ownerless:
        owner = None

    destination: Node | None
    if parent is not None:
        destination = find(view, "parent", parent)
    elif source is not None and source.parent is not None and type(event) is events.DraftCreated:
        parent, destination = source.parent, view.node(source.parent)
    else:
        destination = find(view, "owner", owner) if owner is not None and view.sits_in_owner else None
    return Case(who, event, _blank(event.resource, kind, parent, owner), source, destination, new=True)


def _blank(id: str, kind: str, parent: str | None = None, owner: str | None = None) -> Node:
    return Node(id, kind, None, parent, owner, True, None, 0, 0, 0, 0, 0, 0)
