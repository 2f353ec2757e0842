"""CEDAR: its export as a dump. Ids are its IRIs, but for the three folders that a ledger starts with."""

import re
from collections.abc import Iterable, Iterator, Sequence

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput
from ledger.importing.dump import Dump, DumpedResource, Members, Rows, as_name, highest_levels, rows_in
from ledger.importing.input.files import File
from ledger.importing.people import full_name
from ledger.importing.sources.cedar.nodes import ExportedNode, read_nodes
from ledger.model.events import AclRow
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_user, quoted
from ledger.rules.systems.cedar import OPAQUE_FOLDERS, TOP_FOLDERS, VERSIONED_KINDS

_KINDS = ("folder", *VERSIONED_KINDS, "instance")
_LEVELS = {"CANREAD": "read", "VIEWER_ROLE": "read"}
_LEVELS |= {"CANWRITE": "write", "EDITOR_ROLE": "write", "MANAGER_ROLE": "write"}
_ARCS = {*_LEVELS, "OWNS", "CONTAINS", "MEMBEROF", "ADMINISTERS", "PREVIOUSVERSION"}
_ARCS |= {"DERIVEDFROM", "INCLUDES", "CONTAINSARTIFACT"}  # These give nobody access.
_ADMIN_PERMISSIONS = {
    "permission_not_readable_node_read",
    "permission_not_writable_node_write",
    "permission_not_writable_node_permissions_update",
}
_HOST = re.compile(r"https?://([^/]+)/")


def read(files: Sequence[File], context: ImportContext) -> Dump:
    """Turn CEDAR's export into a dump."""
    nodes = _by_id(read_nodes(files, context))
    _check_installation(nodes, context)
    ids = _IdMap(nodes, context)
    dump = Dump()
    for node in nodes.values():
        if node.type == "user":
            _add_user(dump, node, context)
        elif node.type == "group" and node.fields.special_group:
            _check_everybody(node, nodes, context)
        elif node.type == "group":
            _add_group(dump, node, ids, context)
        elif node.type in _KINDS:
            item = dump.add(_resource(node, ids, context))
            if node.depth > 0:  # A folder's contents lie beside its zip.
                dump.covered += (id for id in context.ledger.children(item.id) if id not in TOP_FOLDERS)
        else:
            context.diagnostics.warn(f"skipped a node of type {quoted(node.type)}", node.location)
        for label in sorted({arc.label.strip().upper() for arc in node.arcs or ()} - _ARCS):
            context.diagnostics.warn(f"skipped arcs labelled {quoted(label)}", node.location)
    for id, node in nodes.items():
        for later in filter(None, map(dump.resources.get, node.sources("PREVIOUSVERSION"))):
            later.predecessor = later.predecessor or id
    _unlink_impossible_drafts(dump, context)
    dump.covered += _covered_principals(nodes, ids, context)
    return dump


def _by_id(nodes: Iterable[ExportedNode]) -> dict[str, ExportedNode]:
    """Index the nodes. The tool never clears its folder, so a moved node is left behind by an earlier run."""
    found: dict[str, ExportedNode] = {}
    for node in nodes:
        first = found.setdefault(node.fields.id, node)
        if (first.fields, first.arcs) != (node.fields, node.arcs):
            cause = f"differs from {first.location}, which has the same id; export again into an empty folder"
            raise BadInput(node.location, cause)
    return found


def _check_installation(nodes: dict[str, ExportedNode], context: ImportContext) -> None:
    """Refuse another installation's export, whose top folders would be taken for the ledger's own."""
    known = {host[1] for id in context.ledger.resources() if (host := _HOST.match(id))}
    shown = {host[1]: node for id, node in nodes.items() if node.type in _KINDS and (host := _HOST.match(id))}
    if known and shown and known.isdisjoint(shown):
        other = min(shown)
        cause = (
            f"is from {quoted(other)}, and the ledger holds {quoted(min(known))}; give each its own ledger"
        )
        raise BadInput(shown[other].location, cause)


class _IdMap:
    """The ledger's id for each of CEDAR's."""

    def __init__(self, nodes: dict[str, ExportedNode], context: ImportContext) -> None:
        self._nodes = nodes
        self._ledger = context.ledger
        self._seeds = {id: "/" for id, node in nodes.items() if node.type == "folder" and node.fields.is_root}
        roots = set(self._seeds)
        for id, node in nodes.items():
            path = f"/{node.fields.name}"
            if path in TOP_FOLDERS and node.type == "folder" and roots.intersection(node.sources("CONTAINS")):
                self._seeds[id] = path

    def resource(self, id: str) -> str:
        return self._seeds.get(id, id)

    def exists(self, id: str) -> bool:
        return id in self._nodes or self._ledger.node(id) is not None

    def principal(self, id: str) -> str:
        node = self._nodes.get(id)
        if node is None:
            return f"group:{id}" if "/groups/" in id or self._ledger.node(f"group:{id}") else f"user:{id}"
        return AUTHENTICATED if node.fields.special_group else f"{node.type}:{id}"


def _covered_principals(nodes: dict[str, ExportedNode], ids: _IdMap, context: ImportContext) -> Iterator[str]:
    """Yield the ledger's users if all of `users/` was given, and likewise its groups."""
    whole = {node.type for node in nodes.values() if node.depth > 1} & {"user", "group"}
    everybody = (node for node in nodes.values() if node.fields.special_group)
    living = {ids.principal(id) for group in everybody for id in group.sources("MEMBEROF")}
    return (known.id for known in context.ledger.nodes() if known.kind in whole and known.id not in living)


def _add_user(dump: Dump, node: ExportedNode, context: ImportContext) -> None:
    user = dump.add(DumpedResource(f"user:{node.fields.id}", "user", node.location)).id
    name = full_name(node.fields.first_name, node.fields.last_name) or node.fields.name
    context.people.add(user, name, [node.fields.email], context.taken_at)
    if node.fields.roles is None:
        return
    roles = {role.strip().lower().replace("_", "") for role in node.fields.roles}
    is_admin = "filesystemadministrator" in roles
    if node.fields.permissions:
        held = _ADMIN_PERMISSIONS.intersection(each.strip().lower() for each in node.fields.permissions)
        is_admin = held == _ADMIN_PERMISSIONS
        if held and not is_admin:
            context.diagnostics.warn(
                "a user has some of an admin's permissions, and none here", node.location
            )
    dump.set_member(context.ledger, node.location, ADMIN_ROLE, user, is_admin)
    if not roles >= {"templatecreator", "metadatacreator"}:
        context.diagnostics.warn(
            "a user lacks templateCreator or metadataCreator, so has less access in CEDAR than here",
            node.location,
        )
    if "groupprivilegedadministrator" in roles and not is_admin:
        context.diagnostics.warn(
            "a user may change every group's members in CEDAR, and not here", node.location
        )


def _check_everybody(group: ExportedNode, nodes: dict[str, ExportedNode], context: ImportContext) -> None:
    if group.arcs is not None:
        outside = {id for id, node in nodes.items() if node.type == "user"} - set(group.sources("MEMBEROF"))
        context.diagnostics.warn(
            "a user is not in the group of everybody, yet has its rows here", group.location, len(outside)
        )


def _add_group(dump: Dump, node: ExportedNode, ids: _IdMap, context: ImportContext) -> None:
    """Add a group and its members to the dump.

    A group has one owner here, so one of its administrators stands for all. It cannot be renamed.
    """
    item = dump.add(DumpedResource(f"group:{node.fields.id}", "group", node.location))
    known = context.ledger.node(item.id)
    admins = [user for user in map(ids.principal, node.sources("ADMINISTERS")) if is_user(user)]
    item.owner = known.owner if known and known.owner in admins else next(iter(admins), None)
    item.name = None if known else as_name(node.fields.name)
    if len(admins) > 1:
        context.diagnostics.warn(
            "a group has several administrators, and one became its owner", node.location
        )
    if node.arcs is not None:
        dump.members[item.id] = Members(node.location, set(map(ids.principal, node.sources("MEMBEROF"))))


def _resource(node: ExportedNode, ids: _IdMap, context: ImportContext) -> DumpedResource:
    fields = node.fields
    item = DumpedResource(ids.resource(node.fields.id), node.type, node.location)
    item.rows = _rows(node, item.id, ids, context)
    if item.id in TOP_FOLDERS:
        return item
    if owner := next(iter(node.sources("OWNS")), fields.owner):
        item.owner = ids.principal(owner)
    if (parent := next(iter(node.sources("CONTAINS")), None)) and ids.exists(parent):
        item.parent = ids.resource(parent)
    elif parent:
        context.diagnostics.warn("its folder is neither in the export nor in the ledger", node.location)
    if node.type in VERSIONED_KINDS:
        item.published = (fields.status or "").strip().lower().endswith("published")
        item.predecessor = fields.previous_id
    known = context.ledger.node(item.id)
    if fields.is_user_home:
        return item  # It may be named after its owner, whose name stays out of the log.
    if known is None or known.status != "published":
        item.name = as_name(fields.name)
    elif as_name(fields.name) not in (None, known.name):
        context.diagnostics.warn("kept the name of a published artifact, which cannot change", node.location)
    return item


def _rows(node: ExportedNode, id: str, ids: _IdMap, context: ImportContext) -> Rows | None:
    """The node's grants, and a row for everyone if it is open: OpenView serves that with no login."""
    fields = node.fields
    warn = context.diagnostics.warn
    if node.arcs is not None:
        grants = (
            (ids.principal(to), level) for label, level in _LEVELS.items() for to in node.sources(label)
        )
        rows = highest_levels(grants, ("read", "write"))
    elif fields.is_open is not None:
        rows = rows_in(context.ledger, id)
        rows.pop(EVERYONE, None)
    else:
        return None
    if fields.is_open:
        rows[EVERYONE] = AclRow(EVERYONE, ("read",))
        if id in OPAQUE_FOLDERS:
            warn("a top folder is open, so all below it is public in CEDAR, and not here", node.location)
    if (fields.everybody or "").strip().lower() in ("read", "write") and AUTHENTICATED not in rows:
        warn("everybodyPermission has no grant behind it, so only CEDAR's search heeds it", node.location)
    editors = set(node.sources("EDITOR_ROLE")) - {*node.sources("MANAGER_ROLE"), *node.sources("CANWRITE")}
    warn("an editor became a writer, who here may also share", node.location, len(editors))
    return rows


def _unlink_impossible_drafts(dump: Dump, context: ImportContext) -> None:
    """Drop each link to an earlier version that the ledger cannot make. Its versions form one line."""
    ledger = context.ledger
    continued = set()
    for item in dump.resources.values():
        if item.predecessor is None or ledger.node(item.id) is not None:
            continue
        shown = dump.resources.get(item.predecessor)
        known = ledger.node(item.predecessor)
        is_published = (shown and shown.published) or (known and known.status == "published")
        is_continued = item.predecessor in continued or (known and known.successor)
        if is_published and not is_continued and item.parent:  # With none, it would get the source's folder.
            continued.add(item.predecessor)
        else:
            item.predecessor = None
            context.diagnostics.warn(
                "a version stands alone, as its folder is missing or it continues no latest published one",
                item.location,
            )
