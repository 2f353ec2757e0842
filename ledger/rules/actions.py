"""What `check` answers. An action that stands for an event is decided by that event's own rules."""

from collections.abc import Iterator

from ledger.model import events
from ledger.model.errors import Invalid
from ledger.model.facts import Node
from ledger.model.names import ANONYMOUS, quoted
from ledger.rules.case import case_of
from ledger.rules.findings import Finding, Steps, no, stated
from ledger.rules.judging import AS_ANONYMOUS, policy_for
from ledger.rules.policy import EVENT_ACTIONS, Need, Policy
from ledger.rules.subject import Subject
from ledger.wire.questions import Step

# No event can bring these to exist, since a name is never empty.
NEW_RESOURCE = ""
STRANGER = "user:"


def plain_actions(policy: Policy) -> dict[str, Need]:
    """The actions that stand for no event, and what each needs."""
    names = ("read", "read_acl", *policy.vocabulary.rights.names, *policy.more_actions)
    return {name: need for name in names if name not in EVENT_ACTIONS and (need := policy.need_of(name))}


def action_requirements(
    policy: Policy, who: Subject, action: str, node: Node, kind: str | None
) -> Iterator[Finding]:
    """All that has to be so for one of `EVENT_ACTIONS` to be allowed."""
    try:
        event = _event_for(policy, who.name, action, node.id, kind)
        policy.validate(event)
    except Invalid as error:
        yield no(_impossible, action, node, str(error))
        return
    if who.name == ANONYMOUS:
        yield AS_ANONYMOUS
        return
    rules = policy_for(policy, node.id)
    if action in ("delete", "change_owner"):  # The right alone, whatever the children or the new owner.
        yield rules.may(who, action, node)
        return
    case = case_of(who, event)
    if action == "create_draft":  # Leaving aside the right on the place where it goes.
        yield rules.may(who, action, node)
    else:
        yield from rules.requirements(case)
    if (conflict := rules.conflict(case)) is not None:
        yield no(stated, conflict)


def unknown(who: Subject, id: str) -> Steps:
    """Explain that a resource does not exist."""
    yield Step("not_found", f"{quoted(id)} does not exist", 0, resource=id)


def _event_for(policy: Policy, actor: str, action: str, id: str, kind: str | None) -> events.Event:
    match action:
        case "update":
            return events.ResourceUpdated(actor=actor, resource=id)
        case "share":
            return events.AclReplaced(actor=actor, resource=id, acl=())
        case "publish":
            return events.ResourcePublished(actor=actor, resource=id)
        case "create":
            return policy.creation_in(actor, NEW_RESOURCE, kind or "folder", id)
        case "create_draft":
            return events.DraftCreated(actor=actor, resource=NEW_RESOURCE, source=id)
        case "delete":
            return events.ResourceDeleted(actor=actor, resource=id)
        case "change_owner":
            return events.OwnerChanged(actor=actor, resource=id, owner=STRANGER)
        case _:
            raise Invalid(f"{quoted(action)} is unknown", field="action")


def _impossible(who: Subject, action: str, node: Node, cause: str) -> Steps:
    text = f"{action!r} is never allowed on {quoted(node.id)}, since its event would be invalid ({cause})"
    yield Step("invalid", text, 0, resource=node.id)
