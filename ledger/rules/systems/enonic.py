"""The `enonic` rules, after the "Permissions" page of Enonic XP's Content Studio."""

from collections.abc import Mapping

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import NO_EFFECT, Effect
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.facts import Node, Row, View
from ledger.model.names import ANONYMOUS, quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.chain import FINAL, Ruling, along_chain, chain
from ledger.rules.findings import Finding, Steps, by_row, no
from ledger.rules.policy import Policy, needing
from ledger.rules.rights import separate
from ledger.rules.subject import Subject
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

RIGHTS = ("read", "create", "modify", "delete", "publish", "read_permissions", "write_permissions")
PRESETS = {"can_read": RIGHTS[:1], "can_write": RIGHTS[:4], "can_publish": RIGHTS[:5], "full_access": RIGHTS}
SITE_ROWS = (events.AclRow("role:cms.admin", RIGHTS), events.AclRow("role:cms.cm.app", ("read",)))
EDITS = (events.ResourceUpdated, events.ResourceRenamed)


class Enonic(Policy):
    name = "enonic"
    admin_roles = (*Policy.admin_roles, "role:cms.admin")
    vocabulary = Vocabulary(
        rights=separate(*RIGHTS, shorthands=PRESETS),
        lacks=(events.OwnerChanged, events.DraftCreated),
        recursive_acls=True,
        nested_groups=True,
    )
    needs = needing(
        read="read",
        read_acl="read_permissions",
        create="create",
        update="modify",
        rename="modify",
        move="modify",
        delete="delete",
        publish="publish",
        share="write_permissions",
    )

    def validate(self, event: Event) -> None:
        super().validate(event)
        if type(event) is events.ResourceCreated and event.owner and self.governs(event.resource):
            raise Invalid("content has no owner under these rules", field="owner")

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        if who.name == ANONYMOUS and node.published is None:
            return no(_never_published, node)
        return along_chain(who, right, node, self._ruling_at, _not_granted)

    def _ruling_at(self, who: Subject, right: str, node: Node) -> Ruling | None:
        """Content that inherits has no rows. In those that it inherits, any deny beats every allow."""
        if node.inherit:
            return None
        for principal, row in who.rows(node.id):
            if right in row.deny:
                return Ruling(FINAL, node, no(by_row, node.id, principal, row, right, right))
        return Ruling(FINAL, node, self.allowing_row(who, right, node) or no(_not_granted, right, node))

    def acl(self, view: View, id: str) -> Mapping[str, Row]:
        return view.rows(_acl_holder(view, id))

    def conflict(self, case: Case) -> Step | None:
        event, node, destination = case.event, case.node, case.destination
        if type(event) is events.InheritanceChanged:
            if event.inherit and node.parent is None:
                return obstacle("no_parent", f"{quoted(node.id)} has no parent to inherit from", node)
        elif events.is_acl_event(event) and node.inherit:
            text = f"{quoted(node.id)} inherits its permissions; turn inheritance off to change them"
            return obstacle("inherits", text, node, node.inherit_since)
        changed = node if isinstance(event, EDITS) else destination
        if changed is not None and changed.status == "pending_delete":
            return obstacle(
                "status", f"{quoted(changed.id)} is pending delete", changed, changed.status_since
            )
        return super().conflict(case)

    def effect(self, case: Case) -> Effect | None:
        view, event, node = case.who.view, case.event, case.node
        effect = super().effect(case) if events.is_acl_event(event) else None
        match event:
            case events.ResourceCreated() | events.ResourceCopied():
                if node.parent is None:
                    return Effect(status="draft", inherit=False, rows=SITE_ROWS)
                return Effect(status="draft")
            case events.ResourceUpdated() | events.ResourceRenamed() if node.status == "published":
                return Effect(status="modified")
            case events.ResourcePublished():
                return Effect(remove=True) if node.status == "pending_delete" else Effect(status="published")
            case events.ResourceDeleted() if node.status != "draft" or view.children(node.id):
                return Effect(only_status="draft", status="pending_delete")
            case events.ResourceMoved() if node.inherit and event.parent != node.parent:
                return Effect(inherit=False, rows_from=_acl_holder(view, node.id))
            case events.InheritanceChanged() if event.inherit != node.inherit:
                effect = Effect(rows=()) if event.inherit else Effect(rows_from=_acl_holder(view, node.id))
        if events.is_acl_event(event) and event.recursive:  # "Overwrite child permissions".
            return replace(effect or NO_EFFECT, below="inherit")
        return effect


def _acl_holder(view: View, id: str) -> str:
    """The nearest content, from this one up, that has rows of its own."""
    return next((node.id for node in chain(view, id) if not node.inherit), id)


def _never_published(who: Subject, node: Node) -> Steps:
    text = f"{quoted(node.id)} was never published, so 'anonymous' holds no right on it"
    yield Step("unpublished", text, node.created, resource=node.id)


def _not_granted(who: Subject, right: str, node: Node) -> Steps:
    text = f"no principal of {quoted(who.name)} is granted {right!r} on {quoted(node.id)}"
    yield Step("no_row", text, node.inherit_since, who.name, node.id)
