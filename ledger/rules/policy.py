"""What is common to all rule sets. Each one is a subclass that says where it differs."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from enum import Enum
from types import MappingProxyType

from ledger.model import events
from ledger.model.entries import Effect, Status
from ledger.model.events import Event
from ledger.model.facts import Node, Row, View
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_named_principal, is_user, quoted
from ledger.model.tree import contents, descendants
from ledger.rules.case import Case, find, obstacle
from ledger.rules.chain import chain
from ledger.rules.findings import (
    Finding,
    admins_only,
    as_admin,
    as_system,
    by_row,
    no,
    not_owning,
    owning,
    yes,
)
from ledger.rules.nesting import tree_conflict
from ledger.rules.subject import Subject
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step


class Only(Enum):
    """What an operation may need in place of a right."""

    OWNER = "the resource's own owner, and admins"


Need = str | Only

OPERATIONS: dict[type[Event], str] = {
    events.ResourceUpdated: "update",
    events.ResourceRenamed: "rename",
    events.ResourceMoved: "move",
    events.ResourceDeleted: "delete",
    events.ResourcePublished: "publish",
    events.OwnerChanged: "change_owner",
    events.PermissionGranted: "share",
    events.PermissionRevoked: "share",
    events.AclReplaced: "share",
    events.InheritanceChanged: "share",
    events.MemberAdded: "change_members",
    events.MemberRemoved: "change_members",
}

EVENT_ACTIONS = ("update", "share", "publish", "create", "create_draft", "delete", "change_owner")
COMMON_ACTIONS = ("read", "read_acl", *EVENT_ACTIONS)

AS_SYSTEM = yes(as_system)
AS_ADMIN = yes(as_admin)


def needing(**needs: Need) -> Mapping[str, Need]:
    """A table of what each operation or action needs."""
    return MappingProxyType(needs)


class Policy(ABC):
    """The rules of one system, as pure functions of a `View`. See docs/reference/rules/README.md."""

    name: str
    vocabulary: Vocabulary
    needs: Mapping[str, Need]  # By operation: those above, and `read`, `read_acl`, `create`, `create_draft`.
    more_actions = needing()
    genesis: Effect | None = None
    admin_actions: Collection[str] | None = None  # All that an admin may do without a row, if not everything.
    admin_roles: tuple[str, ...] = (ADMIN_ROLE,)  # Whoever joins one of these is a new admin, for alerts.
    reaches_down = True  # Whether a row or an owner can give rights on what lies below.
    hides_unreadable = False  # Whether `must_read` names anything, so `not_found` can mean unreadable.

    def validate(self, event: Event) -> None:
        self.vocabulary.validate(event)

    def governs(self, id: str) -> bool:
        """Whether these rules are for this node. The rest is left to those for principals."""
        return not is_named_principal(id)

    def need_of(self, action: str) -> Need | None:
        """What an action needs. Where a right and an action share a name, the action is meant."""
        return self.needs.get(action) if action in COMMON_ACTIONS else self.more_actions.get(action, action)

    # Who holds what

    @abstractmethod
    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        """Whether someone who does not pass as `system` or as an admin holds the right."""

    def has(self, who: Subject, need: Need, node: Node) -> Finding:
        """Whether the subject meets a need on the node, counting `system` and admins."""
        if who.is_system:
            return AS_SYSTEM
        if who.is_admin and self.admin_actions is None:
            return AS_ADMIN
        if isinstance(need, str):
            return self.holds(who, need, node)
        return yes(owning, node) if node.owner == who.name else no(not_owning, node)

    def allowing_row(self, who: Subject, right: str, node: Node) -> Finding | None:
        """A row of the subject's, on this node itself, that allows the right or one that implies it."""
        including = self.vocabulary.rights.including[right]
        for principal, row in who.rows(node.id):
            for allowed in row.allow:
                if allowed in including:
                    return yes(by_row, node.id, principal, row, allowed, right)
        return None

    def acl(self, view: View, id: str) -> Mapping[str, Row]:
        """The rows that `acl` shows for a resource."""
        return view.rows(id)

    # What an event needs

    def must_read(self, event: Event) -> Iterable[tuple[str, str]]:
        """The fields that name something which the actor has to be able to read, and their values."""
        return ()

    def requirements(self, case: Case) -> Iterator[Finding]:
        """Yield a finding for each right that the event needs."""
        who, event, node = case.who, case.event, case.node
        if case.new:
            if case.source is not None:
                drafting = type(event) is events.DraftCreated
                yield self.may(who, "create_draft" if drafting else "read", case.source)
            yield self.may_create(who, node.kind, case.destination)
            if node.owner not in (None, who.name) and not self.vocabulary.owning_groups:
                yield as_admin_only(who, "name another owner")
            return
        yield self.may(who, OPERATIONS[type(event)], node)
        if case.destination is not None:
            yield self.may_move_into(who, node, case.destination)
        elif type(event) is events.ResourceDeleted and event.recursive:
            for id in descendants(who.view, node.id):
                yield self.may(who, "delete", find(who.view, "resource", id))

    def weak_spot(self, case: Case) -> Finding | None:
        """What a strict case is refused for, although the actor has every right that the event needs."""
        return None

    def may(self, who: Subject, operation: str, node: Node) -> Finding:
        """Whether the subject has what `needs` lists for the operation."""
        if who.is_admin and operation in (self.admin_actions or ()):
            return AS_ADMIN
        return self.has(who, self.needs[operation], node)

    def may_create(self, who: Subject, kind: str, destination: Node | None) -> Finding:
        if destination is None:
            return as_admin_only(who, "create something with no parent")
        return self.may(who, "create", destination)

    def may_move_into(self, who: Subject, node: Node, destination: Node) -> Finding:
        return self.may(who, "create", destination)

    def creation_in(self, actor: str, id: str, kind: str, destination: str) -> events.ResourceCreated:
        """The event that the action `create` asks about."""
        return events.ResourceCreated(actor=actor, resource=id, kind=kind, parent=destination)

    # What stands in its way

    def conflict(self, case: Case) -> Step | None:
        """What in the state stands against the event, whoever the actor is."""
        view, event, node, destination = case.who.view, case.event, case.node, case.destination
        if case.new and (existing := view.node(node.id)) is not None:
            return obstacle("exists", f"{quoted(node.id)} exists already", existing)
        if destination is not None:
            if not self.fits(node.kind, destination):
                text = f"{quoted(destination.id)} is a {destination.kind}, and cannot hold a {node.kind}"
                return obstacle("wrong_kind", text, destination)
            return tree_conflict(case.who, node, destination, new=case.new)
        if type(event) is events.ResourceDeleted and not event.recursive and contents(view, node.id):
            text = f"{quoted(node.id)} is not empty; use recursive to delete it all"
            return obstacle("not_empty", text, node)
        return None

    def fits(self, kind: str, destination: Node) -> bool:
        """Whether this kind can go there. A parent must be a folder, unless kinds are free text."""
        return destination.kind == "folder" or self.vocabulary.kinds is None

    # What follows from it

    def effect(self, case: Case) -> Effect | None:
        """What the fold must know about the event, beyond the event itself."""
        event, node = case.event, case.node
        if events.is_acl_event(event):
            return self.vocabulary.rights.effect(event)
        if case.new and ((status := self.first_status(node.kind)) or node.owner):
            return Effect(owner=node.owner, status=status)
        return None

    def first_status(self, kind: str) -> Status | None:
        """The status of a new resource of this kind, if it has one."""
        return None

    # Where `who`, `what` and `diff` look. These may find too much, but never too little.

    def rights_behind(self, action: str) -> Set[str]:
        """The rights of which a row must allow one, if it is to count towards the action."""
        need = self.need_of(action)
        return self.vocabulary.rights.including[need] if isinstance(need, str) else frozenset()

    def possible_holders(self, view: View, node: Node, rights: Set[str]) -> Iterable[str]:
        """The principals through which someone might come by one of these rights on the node."""
        for above in chain(view, node.id) if self.reaches_down else [node]:
            if above.owner is not None:
                yield above.owner
            for principal, row in view.rows(above.id).items():
                if not rights.isdisjoint(row.allow):
                    yield principal

    def possible_holdings(self, who: Subject, rights: Set[str]) -> Iterable[str]:
        """Where the subject might come by one of these rights, not counting what lies below."""
        view = who.view
        yield from view.owned(who.name)
        for principal in who.principals():
            for id in view.granted(principal):
                row = view.rows(id).get(principal)
                if row is not None and not rights.isdisjoint(row.allow):
                    yield id

    def roles_behind(self, action: str) -> Collection[str]:
        """The roles that count towards the action without any row."""
        return (ADMIN_ROLE,) if self.admin_actions is None or action in self.admin_actions else ()

    def upstream(self, view: View, principal: str) -> Iterable[str]:
        """The principals that directly come by whatever this one holds."""
        return () if is_user(principal) else view.members(principal)

    def downstream(self, view: View, id: str) -> Iterable[str]:
        """Where rights go next, from whoever stands for this principal or holds this resource."""
        if is_named_principal(id) or id in (AUTHENTICATED, EVERYONE):
            return itertools.chain(view.groups(id), view.granted(id))
        return view.children(id) if self.reaches_down else ()


def as_admin_only(who: Subject, operation: str) -> Finding:
    """Allow `system` and admins, and nobody else."""
    return AS_SYSTEM if who.is_system else AS_ADMIN if who.is_admin else no(admins_only, operation)
