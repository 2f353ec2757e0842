"""Publishing freezes a resource, and a draft continues from it: the rules of `standard` and `cedar`."""

from ledger.model import events
from ledger.model.entries import Effect, Status
from ledger.model.facts import Node
from ledger.model.names import quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.policy import Policy
from ledger.wire.questions import Step

_PUBLISH = Effect(status="published")


class Versioned(Policy):
    """The base of rule sets whose resources have drafts and published versions."""

    def first_status(self, kind: str) -> Status | None:
        return "draft"

    def conflict(self, case: Case) -> Step | None:
        event, node, source = case.event, case.node, case.source
        if type(event) in (events.ResourceUpdated, events.ResourceRenamed):
            return _frozen(node)
        if type(event) is events.ResourcePublished:
            return _unversioned(node) or _frozen(node)
        if source is not None and type(event) is events.DraftCreated:
            return _unversioned(source) or _not_latest(case, source) or super().conflict(case)
        return super().conflict(case)

    def effect(self, case: Case) -> Effect | None:
        event = case.event
        if type(event) is events.ResourcePublished:
            return _PUBLISH
        if case.source is not None and type(event) is events.DraftCreated:
            return Effect(
                parent=None if event.parent else case.node.parent, owner=case.node.owner, status="draft"
            )
        return super().effect(case)


def _unversioned(node: Node) -> Step | None:
    if node.status is not None:
        return None
    return obstacle(
        "wrong_kind", f"{quoted(node.id)} is of kind {quoted(node.kind)}, which has no versions", node
    )


def _frozen(node: Node) -> Step | None:
    if node.status != "published":
        return None
    text = f"{quoted(node.id)} is published, and a published version never changes"
    return obstacle("status", text, node, node.status_since)


def _not_latest(case: Case, source: Node) -> Step | None:
    if source.status != "published":
        text = f"{quoted(source.id)} is still a draft, and a draft is made from a published version"
        return obstacle("status", text, source, source.status_since)
    if source.successor is None:
        return None
    successor = case.who.view.node(source.successor) or source
    text = f"{quoted(source.id)} has a later version, and a draft is made from the latest"
    return obstacle("superseded", text, source, successor.created)
