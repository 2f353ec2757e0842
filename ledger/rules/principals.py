"""The rules for users, groups and roles, which are the same in every rule set."""

from ledger.model import events
from ledger.model.facts import Node
from ledger.model.names import ADMIN_ROLE, is_group, is_user, quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.findings import Finding, as_anyone, yes
from ledger.rules.nesting import group_conflict
from ledger.rules.policy import Only, Policy
from ledger.rules.rights import separate
from ledger.rules.subject import Subject
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

STILL_OWNS = "still_owns"


class Principals(Policy):
    """Rights on a principal belong to admins and its owner. Only a group can have an owner."""

    vocabulary = Vocabulary(rights=separate())
    needs = dict.fromkeys(("read", "delete", "change_owner", "change_members"), Only.OWNER)

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        return self.has(who, Only.OWNER, node)

    def may_create(self, who: Subject, kind: str, destination: Node | None) -> Finding:
        return yes(as_anyone, "create a group")

    def conflict(self, case: Case) -> Step | None:
        view, event, node = case.who.view, case.event, case.node
        if type(event) is events.MemberAdded:
            if node.id == ADMIN_ROLE and not is_user(event.member):
                return obstacle("admin_role", f"only a user can be a member of {ADMIN_ROLE!r}", node)
            return group_conflict(view, node, event.member) if is_group(event.member) else None
        if type(event) is events.ResourceDeleted:
            if node.id == ADMIN_ROLE:
                return obstacle("admin_role", f"{ADMIN_ROLE!r} cannot be deleted", node)
            if view.owned(node.id):
                return obstacle(STILL_OWNS, f"{quoted(node.id)} still owns something", node)
        return super().conflict(case)


PRINCIPALS = Principals()
