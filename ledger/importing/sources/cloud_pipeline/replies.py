"""Cloud Pipeline: the replies of /folder/loadTree, /dockerRegistry/loadTree, /grant and /users, as a dump."""

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource, as_name, rows_in, separate_rights
from ledger.importing.people import full_name
from ledger.importing.sources.cloud_pipeline import caveats
from ledger.importing.sources.cloud_pipeline.records import (
    CLASSES,
    OWNER_BIT,
    USER_ROLE,
    Grants,
    Replies,
    SecuredEntity,
    User,
    principal_of,
    rights_of,
)
from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, quoted
from ledger.model.tree import descendants

_EVERY_RIGHT = 15  # The mask that an admin sees on everything.


def as_dump(replies: Replies, context: ImportContext) -> Dump:
    """Turn Cloud Pipeline's replies into a dump."""
    dump = Dump()
    at_the_top: list[DumpedResource] = []
    for location, tree in replies.trees:
        with located(location):
            at_the_top += _add_tree(dump, location, tree, context)
    for location, grants in replies.grants:
        with located(location):
            _add_grants(dump, location, grants, context)
    for location, user in replies.users:
        _add_user(dump, location, user, context.ledger)
        _tell_names(user, context)
    if replies.has_user_list:
        dump.covered += context.ledger.users()
    _open_user_role(dump, replies, context.ledger)
    caveats.warn_of_replies(replies, context.diagnostics)
    caveats.warn_of_dump(dump, context)
    _add_unseen_parents(dump, context)
    for item in at_the_top:
        if (node := context.ledger.node(item.id)) is not None and node.parent is not None:
            _remake(dump, item, context.ledger)
            context.diagnostics.warn(
                "no event moves to the top level, so deleted and created again", item.location
            )
    return dump


def _add_tree(
    dump: Dump, location: SourceLocation, top: SecuredEntity, context: ImportContext
) -> list[DumpedResource]:
    """Add the tree's entities, and give those that it shows to have no parent."""
    shown = []
    at_the_top = []
    queue: list[tuple[str | None, str, SecuredEntity]] = [(None, "FOLDER", top)]
    for parent, listed_as, entity in queue:  # The list grows as it is read.
        item = None if entity is top and top.id is None else _add(dump, location, entity, listed_as, context)
        if item is not None:
            if parent and parent.partition(":")[0] == CLASSES[item.id.partition(":")[0]].parent:
                item.parent = parent
            shown.append((item.id, entity))
            if top.id is None and item.parent is None:
                at_the_top.append(item)
        queue += ((item.id if item else None, name, child) for name, child in entity.contents())

    if any(entity.mask not in (None, _EVERY_RIGHT) for _, entity in shown):
        context.diagnostics.warn("a tree was not saved by an admin, so what it lacks is kept", location)
        return []
    # /folder/projects has a root like that of the tree, and /folder/ID/load shows one level.
    is_whole = top.id is None and len(at_the_top) == len(top.contents())
    if is_whole:
        _cover_top_level(dump, top, context.ledger)
    for id, entity in shown:
        if is_whole or entity.contents():
            # The tree leaves out runs, versions and files, so it does not cover them.
            dump.covered += (
                child for child in context.ledger.children(id) if child.partition(":")[0] in CLASSES
            )
    return at_the_top


def _cover_top_level(dump: Dump, root: SecuredEntity, ledger: View) -> None:
    is_of_folders = root.registries is None
    kinds = [each.kind for each in CLASSES.values() if each.parent == ("FOLDER" if is_of_folders else None)]
    if root.contents():  # The two empty trees look alike.
        nodes = filter(None, map(ledger.node, ledger.resources()))
        dump.covered += (node.id for node in nodes if node.parent is None and node.kind in kinds)


def _add_grants(dump: Dump, location: SourceLocation, grants: Grants, context: ImportContext) -> None:
    if grants.entity.acl_class is None:
        raise Invalid("is missing", field="entity.aclClass")
    if (item := _add(dump, location, grants.entity, "", context)) is None:
        return
    permissions = grants.permissions or []
    rows = separate_rights(
        (principal_of(p.sid.name, p.sid.principal), *rights_of(p.mask)) for p in permissions
    )
    if item.rows not in (None, rows):
        raise Invalid(f"has other rows for {item.id} than an earlier reply; import one dump at a time")
    item.rows = rows
    owners = sum(1 for permission in permissions if permission.mask & OWNER_BIT)
    context.diagnostics.warn(caveats.SKIPPED_OWNER_BIT, location, owners)


def _add(
    dump: Dump, location: SourceLocation, entity: SecuredEntity, listed_as: str, context: ImportContext
) -> DumpedResource | None:
    name = (entity.acl_class or listed_as).strip().upper()
    if name not in CLASSES:
        context.diagnostics.warn(f"skipped an entity of class {quoted(name)}", location)
        return None
    if entity.id is None:
        raise Invalid(f"is missing from an entity of class {name}", field="id")
    id = f"{name}:{entity.id}"
    if id not in dump.resources:
        dump.add(DumpedResource(id, CLASSES[name].kind, location))
        caveats.warn_of_entity(entity, location, context.diagnostics)
    item = dump.resources[id]
    item.name = as_name(entity.name or entity.image) or item.name
    item.owner = principal_of(entity.owner) if entity.owner else item.owner
    item.parent = entity.parent_of(name) or item.parent
    return item


def _add_user(dump: Dump, location: SourceLocation, user: User, ledger: View) -> None:
    id = dump.add(DumpedResource(principal_of(user.user_name), "user", location)).id
    named = [*(role.name for role in user.roles or ()), *(user.groups or ())]
    held = {principal_of(name, is_user=False) for name in named}
    if user.admin:
        held.add(ADMIN_ROLE)
    is_whole = user.id is not None  # Then a list that is left out is empty.
    shown = ("role:",) * (is_whole or user.roles is not None) + ("group:",) * (
        is_whole or user.groups is not None
    )
    for group in sorted(held.union(group for group in ledger.groups(id) if group.startswith(shown))):
        dump.set_member(ledger, location, group, id, group in held)


def _tell_names(user: User, context: ImportContext) -> None:
    """Take a user's names from the attributes that their identity provider gave."""
    given = {key.lower(): value for key, value in (user.attributes or {}).items() if isinstance(value, str)}
    name = given.get("name") or full_name(given.get("firstname"), given.get("lastname"))
    context.people.add(principal_of(user.user_name), name, [given.get("email")], context.taken_at)


def _open_user_role(dump: Dump, replies: Replies, ledger: View) -> None:
    """Put `authenticated` into ROLE_USER, unless somebody is known to lack that role."""
    holders = dump.members[USER_ROLE].ids if USER_ROLE in dump.members else ledger.members(USER_ROLE)
    lacking = [location for location, user in replies.users if principal_of(user.user_name) not in holders]
    sharing = [item.location for item in dump.resources.values() if USER_ROLE in (item.rows or ())]
    if lacking:
        dump.set_member(ledger, lacking[0], USER_ROLE, AUTHENTICATED, False)
    elif replies.has_user_list:
        dump.set_member(ledger, replies.users[0][0], USER_ROLE, AUTHENTICATED, True)
    elif sharing and not holders:
        dump.set_member(ledger, sharing[0], USER_ROLE, AUTHENTICATED, True)


def _add_unseen_parents(dump: Dump, context: ImportContext) -> None:
    for item in list(dump.resources.values()):
        if item.parent and item.parent not in dump.resources and context.ledger.node(item.parent) is None:
            dump.add(DumpedResource(item.parent, CLASSES[item.parent.partition(":")[0]].kind, item.location))
            context.diagnostics.warn(
                "created a parent that is not shown; add the reply of loadTree", item.location
            )


def _remake(dump: Dump, top: DumpedResource, ledger: View) -> None:
    """Mark a subtree to be deleted and created again.

    What the dump does not show of the subtree is carried over from the ledger.
    """
    dump.remade.add(top.id)
    for node in filter(None, map(ledger.node, [top.id, *descendants(ledger, top.id)])):
        item = dump.resources.get(node.id) or dump.add(
            DumpedResource(node.id, node.kind, top.location, parent=node.parent)
        )
        item.name = item.name or node.name
        item.owner = item.owner or node.owner
        item.rows = rows_in(ledger, node.id) if item.rows is None else item.rows
