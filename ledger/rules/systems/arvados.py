"""The `arvados` rules, after Arvados's "Groups, Projects, Ownership and Permissions Specification"."""

from collections.abc import Iterable, Iterator, Set

from ledger.model import events
from ledger.model.entries import Effect
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.facts import Node, View
from ledger.model.names import (
    ADMIN_ROLE,
    AUTHENTICATED,
    EVERYONE,
    check_owner,
    is_group,
    is_named_principal,
    is_role,
    is_user,
    quoted,
)
from ledger.rules.case import Case, find, obstacle
from ledger.rules.findings import Finding, Steps, all_of, no, yes
from ledger.rules.policy import Policy, as_admin_only, needing
from ledger.rules.rights import levels
from ledger.rules.subject import Subject
from ledger.rules.systems import arvados_paths as paths
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

ON_EVERY_OBJECT = (
    events.PermissionGranted,
    events.PermissionRevoked,
    events.AclReplaced,
    events.ResourceUpdated,
    events.ResourceRenamed,
    events.ResourceDeleted,
    events.OwnerChanged,
)


class Arvados(Policy):
    name = "arvados"
    vocabulary = Vocabulary(
        rights=levels(*paths.LEVELS),
        lacks=(
            events.ResourceMoved,
            events.ResourcePublished,
            events.DraftCreated,
            events.InheritanceChanged,
        ),
        owning_groups=True,
        group_kinds=("group", "project"),
        on_users=ON_EVERY_OBJECT,
        on_groups=(events.ResourceCreated, *ON_EVERY_OBJECT),
    )
    needs = needing(
        read="can_read",
        read_acl="can_manage",
        create="can_write",  # On the owner.
        update="can_write",
        rename="can_write",
        delete="can_write",
        share="can_manage",
        change_owner="can_read",  # And `can_write` on the present owner, and on the new one.
    )
    genesis = Effect(sits_in_owner=True)
    reaches_down = False  # An owner's rights are edges like any other.
    hides_unreadable = True

    def validate(self, event: Event) -> None:
        if events.is_member_event(event) and event.group != ADMIN_ROLE:
            raise Invalid(
                f"only {ADMIN_ROLE} has members here; a grant on a group makes a member", field="group"
            )
        if getattr(event, "parent", None) is not None:
            raise Invalid("nothing has one under these rules; an object sits in its owner", field="parent")
        for field, id, _ in (("resource", events.subject_of(event), False), *_principals(event)):
            if is_role(id) and id != ADMIN_ROLE:
                raise Invalid(
                    f"{ADMIN_ROLE} is the only role under these rules, not {quoted(id)}", field=field
                )
        super().validate(event)

    def governs(self, id: str) -> bool:
        """Users and groups are objects too."""
        return not is_role(id)

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        return (yes if paths.leads_to(who, node.id, right) else no)(_best_path, right, node)

    def must_read(self, event: Event) -> Iterator[tuple[str, str]]:
        if type(event) is events.ResourceCopied:
            yield "source", event.source
        elif not isinstance(event, (events.ResourceCreated, events.MemberAdded, events.MemberRemoved)):
            yield "resource", event.resource
        if (owner := getattr(event, "owner", None)) is not None:
            yield "owner", owner
        for field, principal, granted in _principals(event):
            if granted and (is_user(principal) or is_group(principal)):
                yield field, principal

    def may(self, who: Subject, operation: str, node: Node) -> Finding:
        if operation == "delete" and is_user(node.id):
            return as_admin_only(who, "delete a user")
        if operation != "change_owner":
            return super().may(who, operation, node)
        if node.owner is None:
            return as_admin_only(who, "give an owner to what has none")
        owner = find(who.view, "owner", node.owner)
        return all_of((super().may(who, operation, node), self.has(who, "can_write", owner)))

    def creation_in(self, actor: str, id: str, kind: str, destination: str) -> events.ResourceCreated:
        check_owner("owner", destination)
        return events.ResourceCreated(actor=actor, resource=id, kind=kind, owner=destination)

    def conflict(self, case: Case) -> Step | None:
        if type(case.event) is events.OwnerChanged and is_user(case.node.id):
            return obstacle("wrong_kind", f"{quoted(case.node.id)} is a user, and has no owner", case.node)
        return super().conflict(case)

    def possible_holders(self, view: View, node: Node, rights: Set[str]) -> Iterable[str]:
        return paths.all_leading_to(view, node.id, _lowest(rights))

    def possible_holdings(self, who: Subject, rights: Set[str]) -> Iterable[str]:
        return paths.all_reached(who, _lowest(rights))

    def upstream(self, view: View, principal: str) -> Iterable[str]:
        return view.members(principal) if is_role(principal) else paths.tails_through(view, principal)

    def downstream(self, view: View, id: str) -> Iterable[str]:
        return (
            paths.heads_after(view, id) if is_named_principal(id) or id in (AUTHENTICATED, EVERYONE) else ()
        )


def _lowest(rights: Set[str]) -> str:
    return min(rights, key=paths.LEVELS.index, default="can_manage")


def _principals(event: Event) -> Iterator[tuple[str, str, bool]]:
    """Each principal of an ACL event: its field, its name, and whether it is being granted something."""
    if isinstance(event, (events.PermissionGranted, events.PermissionRevoked)):
        yield "principal", event.principal, type(event) is events.PermissionGranted
    elif type(event) is events.AclReplaced:
        for index, row in enumerate(event.acl):
            yield f"acl[{index}].principal", row.principal, bool(row.allow)


def _best_path(who: Subject, needed: str, node: Node) -> Steps:
    if node.id == who.name:
        yield Step("self", f"{quoted(who.name)} has 'can_manage' on itself", node.created, who.name, node.id)
        return
    if not (path := paths.best(who, node.id)):
        text = f"no path of owners and permission links leads from {quoted(who.name)} to {quoted(node.id)}"
        yield Step("no_path", text, node.created, who.name, node.id)
        return
    for edge in path:
        verb = "owns" if edge.owns else f"has {edge.level!r} on"
        text = f"{quoted(edge.tail)} {verb} {quoted(edge.head)}"
        yield Step("owner" if edge.owns else "allow", text, edge.since, edge.tail, edge.head)
    weakest = min(path, key=lambda edge: paths.LEVELS.index(edge.level))
    text = (
        f"{needed!r} is needed, and the best path is worth {weakest.level!r}: "
        f"its weakest link leads from {quoted(weakest.tail)} to {quoted(weakest.head)}"
    )
    yield Step("weakest_link", text, weakest.since, weakest.tail, weakest.head)
