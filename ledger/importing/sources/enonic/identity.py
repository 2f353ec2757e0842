"""Enonic XP: the export of /identity in system-repo, which has the users, groups, roles and members.

Its nodes are identity/roles/NAME, identity/PROVIDER/users/NAME and identity/PROVIDER/groups/NAME.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import islice

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, located
from ledger.importing.dump import Dump, DumpedResource, Members
from ledger.importing.sources.enonic.nodes import XmlNode, folders_above
from ledger.importing.sources.enonic.principals import ADMIN_GROUPS, SUPER_USER, principal_of
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, is_group, is_named_principal, is_role, is_user, quoted
from ledger.model.tree import closure
from ledger.rules.systems.enonic import SITE_ROWS

ADMINS_BY_GROUP = "a group is among the admins, and only an export of the roles makes its users admins here"
_NEVER_PRUNED = (ADMIN_ROLE, ADMIN_GROUPS, *(row.principal for row in SITE_ROWS))


def add_principals(dump: Dump, nodes: list[XmlNode], context: ImportContext) -> list[XmlNode]:
    """Add the users, groups and roles to the dump, and return the nodes that are content."""
    by_folder = {node.folder: node for node in nodes}
    seen: dict[str, XmlNode] = {}
    scaffold: set[str] = set()
    tops: set[str] = set()
    whole: set[str] = set()
    others = []
    for node in nodes:
        if (key := _key(node)) is None:
            others.append(node)
            continue
        with located(node.location):
            id = principal_of(key, "id")
            if seen.setdefault(id, node) is not node:
                raise BadInput(node.location, f"id: {quoted(key)} is also that of {seen[id].location}")
            _add(dump, id, node)
            context.people.add(id, node.value("displayName"), [node.value("email")], context.taken_at)
        above = list(islice(folders_above(node.folder), 2 if is_role(key) else 3))
        scaffold.update(above)
        tops.update(above[-1:])
        if above[0] in by_folder:  # The folder itself was exported, and so all that is in it.
            whole.add(key.rpartition(":")[0] + ":")
    if not seen:
        return nodes
    known = (node.id for node in context.ledger.nodes() if node.id not in _NEVER_PRUNED)
    dump.covered += (id for id in known if id.startswith(tuple(whole)))
    _flatten_admins(dump, context)
    _open_rings(dump, context)

    content = []
    for node in others:
        is_scaffold = node.folder in scaffold or not tops.isdisjoint(folders_above(node.folder))
        if is_scaffold and node.type != "content":
            context.diagnostics.warn("skipped a folder of /identity, and who may manage it", node.location)
        else:
            content.append(node)
    return content


def _key(node: XmlNode) -> str | None:
    """The key of the principal that the node is. An id can be in lower case where the name is not."""
    if is_named_principal(node.id.lower()):
        start, _, name = node.id.rpartition(":")
        prefix, colon, provider = start.partition(":")
        return f"{prefix.lower()}{colon}{provider}:{node.name if node.name.lower() == name else name}"
    type = (node.value("principalType") or "").lower()
    if type == "role":
        return f"role:{node.name}"
    provider = node.value("userStoreKey") or ""
    return f"{type}:{provider}:{node.name}" if type in ("user", "group") and provider else None


def _add(dump: Dump, id: str, node: XmlNode) -> None:
    if not is_named_principal(id):  # Enonic fills the roles of everyone and of the authenticated by itself.
        return
    dump.add(DumpedResource(id, id.partition(":")[0], node.location))
    if node.data is not None and not is_user(id):
        members = {principal_of(key, "member") for key in node.data.get("member", ())}
        dump.members[id] = Members(node.location, members)


def _users_in(groups: set[str], dump: Dump, ledger: View) -> set[str]:
    def members(group: str) -> set[str]:
        return dump.members[group].ids if group in dump.members else set(ledger.members(group))

    return set(filter(is_user, closure(groups, members)))


def _flatten_admins(dump: Dump, context: ImportContext) -> None:
    """Replace the groups among the admins by their users, since `role:admin` takes no group."""
    ledger = context.ledger
    if (admins := dump.members.get(ADMIN_ROLE)) is None:
        affected = closure(ledger.members(ADMIN_GROUPS), ledger.members) & dump.members.keys()
        context.diagnostics.warn(ADMINS_BY_GROUP, count=len(affected))
        return
    groups = set(filter(is_group, admins.ids))
    admins.ids = _users_in(admins.ids, dump, ledger) | {SUPER_USER}
    dump.members[ADMIN_GROUPS] = Members(admins.location, groups)
    unknown = [group for group in groups if group not in dump.members and not ledger.members(group)]
    context.diagnostics.warn(
        "a group is among the admins, and its members are not shown", admins.location, len(unknown)
    )


def _open_rings(dump: Dump, context: ImportContext) -> None:
    """Where groups hold each other, put the users of one in its place. That gives the same access."""
    while True:
        nested = {id: sorted(filter(is_group, members.ids)) for id, members in dump.members.items()}
        try:
            TopologicalSorter(nested).prepare()
        except CycleError as ring:
            inner, outer = ring.args[1][:2]
            members = dump.members[outer]
            members.ids |= _users_in({inner}, dump, context.ledger)
            members.ids.remove(inner)
            context.diagnostics.warn(
                "groups hold each other, so one holds the other's users", members.location
            )
        else:
            return
