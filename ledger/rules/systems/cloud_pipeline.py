"""The `cloud-pipeline` rules, after the "Permissions" chapter of EPAM Cloud Pipeline's manual."""

from collections.abc import Collection, Iterable, Set
from typing import NamedTuple

from ledger.model import events
from ledger.model.facts import Node, Row, View
from ledger.model.names import is_group, is_user, quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.chain import FINAL, Ruling, along_chain
from ledger.rules.findings import Finding, Steps, all_of, as_anyone, by_row, membership, no, owning, yes
from ledger.rules.policy import Need, Only, Policy, as_admin_only, needing
from ledger.rules.rights import separate
from ledger.rules.subject import Subject
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

ADMINS = None
STORAGE_ADMIN = "role:storage_admin"
STORAGE_KINDS = ("storage", "storage_file")


class Kind(NamedTuple):
    """Where a kind of object can sit, and the rights that create and delete it."""

    parents: tuple[str, ...]
    to_create: str | None  # On the parent.
    to_delete: str | None
    manager: str | None = None  # The role that both also need.


KINDS = {
    "folder": Kind(("folder",), "write", "write", "role:folder_manager"),
    "pipeline": Kind(("folder",), "write", "write", "role:pipeline_manager"),
    "storage": Kind(("folder",), "write", "write", "role:storage_manager"),
    "configuration": Kind(("folder",), "write", "write", "role:configuration_manager"),
    "registry": Kind((), ADMINS, "write"),
    "tool_group": Kind(("registry",), "write", "write", "role:tool_group_manager"),
    "tool": Kind(("tool_group",), "write", "write"),
    "pipeline_version": Kind(("pipeline",), "write", "write"),
    "storage_file": Kind(("storage",), "write", "write"),
    "pipeline_run": Kind(("pipeline",), "execute", ADMINS),
    "tool_run": Kind(("tool",), "execute", ADMINS),
    "cluster_node": Kind(("pipeline_run", "tool_run"), ADMINS, "execute"),
}
MOVABLE = frozenset(list(KINDS)[:4])
WITHOUT_ROWS = frozenset(list(KINDS)[-5:])
TIERS = ("the user's own row", "the rows of the user's groups", "the rows of roles and built-in principals")


class CloudPipeline(Policy):
    name = "cloud-pipeline"
    admin_roles = (*Policy.admin_roles, STORAGE_ADMIN)
    vocabulary = Vocabulary(
        rights=separate("read", "write", "execute"),
        kinds=tuple(KINDS),
        lacks=(
            events.ResourcePublished,
            events.DraftCreated,
            events.ResourceCopied,
            events.InheritanceChanged,
        ),
    )
    needs = needing(
        read="read",
        read_acl="read",
        update="write",
        rename="write",
        move="write",
        share=Only.OWNER,
        change_owner=Only.OWNER,
    )
    more_actions = needing(
        view_logs="read",
        launch="execute",
        rerun="execute",
        stop="execute",
        terminate="execute",
        manage_instance=Only.OWNER,
    )

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        return along_chain(who, right, node, _ruling_at, _nothing_decides)

    def has(self, who: Subject, need: Need, node: Node) -> Finding:
        if _administers(who, node.kind):
            return yes(_as_storage_admin)
        return super().has(who, need, node)

    def may(self, who: Subject, operation: str, node: Node) -> Finding:
        if operation == "delete":
            return self._may_by_kind(who, "delete", node.kind, KINDS[node.kind].to_delete, node)
        return super().may(who, operation, node)

    def may_create(self, who: Subject, kind: str, destination: Node | None) -> Finding:
        if destination is None:
            return super().may_create(who, kind, destination)
        return self._may_by_kind(who, "create", kind, KINDS[kind].to_create, destination)

    def _may_by_kind(self, who: Subject, verb: str, kind: str, right: str | None, node: Node) -> Finding:
        if right is ADMINS or who.is_system or who.is_admin:
            return as_admin_only(who, f"{verb} a {kind}")
        held = self.has(who, right, node)
        role = KINDS[kind].manager
        if role is None or _administers(who, kind):
            return held
        managing = yes(membership, role) if role in who.principals() else no(_no_manager, verb, kind, role)
        return all_of((held, managing))

    def may_move_into(self, who: Subject, node: Node, destination: Node) -> Finding:
        """A move needs nothing on the new parent."""
        if node.kind in MOVABLE:
            return yes(as_anyone, "move into any folder")
        return as_admin_only(who, f"move a {node.kind}")

    def conflict(self, case: Case) -> Step | None:
        node = case.node
        if node.kind in WITHOUT_ROWS and events.is_acl_event(case.event):
            return obstacle("wrong_kind", f"{quoted(node.id)} is a {node.kind}, which has no rows", node)
        return super().conflict(case)

    def fits(self, kind: str, destination: Node) -> bool:
        return destination.kind in KINDS[kind].parents

    def rights_behind(self, action: str) -> Set[str]:
        return {"write", "execute"} if action in ("create", "delete") else super().rights_behind(action)

    def roles_behind(self, action: str) -> Collection[str]:
        managers = [
            kind.manager for kind in KINDS.values() if kind.manager and action in ("create", "delete")
        ]
        return [*super().roles_behind(action), STORAGE_ADMIN, *managers]

    def possible_holders(self, view: View, node: Node, rights: Set[str]) -> Iterable[str]:
        yield from super().possible_holders(view, node, rights)
        if node.kind in STORAGE_KINDS:
            yield STORAGE_ADMIN

    def possible_holdings(self, who: Subject, rights: Set[str]) -> Iterable[str]:
        if STORAGE_ADMIN in who.principals():
            return who.view.resources()
        return super().possible_holdings(who, rights)

    def downstream(self, view: View, id: str) -> Iterable[str]:
        return view.resources() if id == STORAGE_ADMIN else super().downstream(view, id)


def _administers(who: Subject, kind: str) -> bool:
    return kind in STORAGE_KINDS and STORAGE_ADMIN in who.principals()


def _as_storage_admin(who: Subject) -> Steps:
    steps = list(membership(who, STORAGE_ADMIN))
    yield from steps
    text = f"{STORAGE_ADMIN!r} has every right on every storage"
    since = steps[-1].position if steps else 0  # The subject may be the role itself.
    yield Step("admin", text, since, who.name, STORAGE_ADMIN)


def _ruling_at(who: Subject, right: str, node: Node) -> Ruling | None:
    """Decide at one node: by its owner, else by its first tier of rows, within which a deny wins.

    The nearest node with a ruling ends the walk.
    """
    if node.owner == who.name and (node.kind not in WITHOUT_ROWS or node.kind == "tool_run"):
        return Ruling(FINAL, node, yes(owning, node))
    if node.kind == "tool_run":
        return Ruling(FINAL, node, no(_private_run, node))
    deciding = [(principal, row) for principal, row in who.rows(node.id) if right in row.allow + row.deny]
    if not deciding:
        return None
    principal, row = min(deciding, key=lambda item: (_tier(item[0]), right in item[1].allow))
    return Ruling(FINAL, node, (yes if right in row.allow else no)(_by_tier, node, principal, row, right))


def _tier(principal: str) -> int:
    return 0 if is_user(principal) else 1 if is_group(principal) else 2


def _by_tier(who: Subject, node: Node, principal: str, row: Row, right: str) -> Steps:
    yield from by_row(who, node.id, principal, row, right, right)
    tier = TIERS[_tier(principal)]
    text = f"{quoted(node.id)} is the nearest object to set {right!r}, and does so in {tier}"
    yield Step("tier", text, row.since(right), resource=node.id)


def _private_run(who: Subject, run: Node) -> Steps:
    text = f"{quoted(run.id)} is a tool's run, which only its owner and admins reach"
    yield Step("not_owner", text, run.owner_since, who.name, run.id)


def _no_manager(who: Subject, verb: str, kind: str, role: str) -> Steps:
    text = f"{quoted(who.name)} lacks {role!r}, which it takes to {verb} a {kind}"
    yield Step("no_role", text, 0, who.name, role)


def _nothing_decides(who: Subject, right: str, node: Node) -> Steps:
    text = f"no owner or row on {quoted(node.id)} or above it gives {quoted(who.name)} {right!r}"
    yield Step("no_row", text, node.created, who.name, node.id)
