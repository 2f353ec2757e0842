"""CEDAR: the export of cedar-admin-tool, with one zip for each user, group, folder and artifact.

Ids are CEDAR's IRIs, but for the three folders that every `cedar` ledger starts with.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from msgspec import Struct, field

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource, Members, as_name, highest_levels
from ledger.importing.input.files import MIB, File, zip_members
from ledger.importing.input.text import json_values, read_document
from ledger.model.decoding import convert
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, is_user, quoted

MAX_PART_BYTES = 64 * MIB

_T = TypeVar("_T")

_NODE_FILE = "resource.json"
_NODE_ARCHIVE = re.compile(r"(^|/)(users|groups|resources)/.*\.zip$", re.IGNORECASE)
_KINDS = ("folder", "template", "element", "field", "instance")
_VERSIONED = ("template", "element", "field")
_LEVELS = {"CANREAD": "read", "VIEWER_ROLE": "read"}
_LEVELS |= {"CANWRITE": "write", "EDITOR_ROLE": "write", "MANAGER_ROLE": "write"}
_ARCS = {*_LEVELS, "OWNS", "CONTAINS", "MEMBEROF", "ADMINISTERS", "PREVIOUSVERSION"}
_SEEDS = ("/", "/Users", "/Shared")
_ADMIN = "filesystemadministrator"


class _Roles(Struct):
    """All that is taken from a user's record, which also holds API keys."""

    roles: list[str] | None = None


class _NodeFields(_Roles, kw_only=True):
    id: str = field(name="@id")
    type: str | None = field(name="resourceType", default=None)
    older_type: str | None = field(name="nodeType", default=None)
    name: str | None = field(name="schema:name", default=None)
    owner: str | None = field(name="ownedBy", default=None)
    is_root: bool | None = field(name="isRoot", default=None)
    special_group: str | None = field(name="specialGroup", default=None)
    status: str | None = field(name="bibo:status", default=None)
    previous: str | None = field(name="pav:previousVersion", default=None)


class _Arc(Struct, rename="camel"):
    source_id: str
    label: str
    target_id: str


class _ExportedNode(NamedTuple):
    location: SourceLocation
    type: str
    fields: _NodeFields
    arcs: list[_Arc] | None  # Those that point to it.

    def sources(self, label: str) -> list[str]:
        return sorted(arc.source_id for arc in self.arcs or () if arc.label.upper() == label)


def is_export(files: Sequence[File]) -> bool:
    return any(file.base_name == _NODE_FILE or _NODE_ARCHIVE.search(file.name) for file in files)


def read(files: Sequence[File], context: ImportContext) -> Dump:
    """Turn CEDAR's export into a dump."""
    nodes = {node.fields.id: node for node in _nodes(files, context)}
    ids = _IdMap(nodes, context)
    dump = Dump()
    ledger = context.ledger
    for node in nodes.values():
        if node.type == "user":
            _add_user(dump, node, context)
        elif node.type == "group":
            _add_group(dump, node, ids, context)
        elif node.type in _KINDS:
            item = dump.add(_resource(node, ids, context))
            dump.covered += (id for id in ledger.children(item.id) if id not in _SEEDS)
        else:
            context.diagnostics.warn(f"skipped a node of type {quoted(node.type)}", node.location)
        for label in sorted({arc.label.upper() for arc in node.arcs or ()} - _ARCS):
            context.diagnostics.warn(f"skipped arcs labelled {quoted(label)}", node.location)
    for id, node in nodes.items():
        for later in filter(None, map(dump.resources.get, node.sources("PREVIOUSVERSION"))):
            later.predecessor = later.predecessor or id
    principals = {node.type for node in nodes.values()} & {"user", "group"}
    dump.covered += (known.id for known in ledger.nodes() if known.kind in principals)
    return dump


class _IdMap:
    """The ledger's id for each of CEDAR's."""

    def __init__(self, nodes: dict[str, _ExportedNode], context: ImportContext) -> None:
        self._nodes = nodes
        self._ledger = context.ledger
        self._seeds = {id: "/" for id, node in nodes.items() if node.type == "folder" and node.fields.is_root}
        roots = set(self._seeds)
        for id, node in nodes.items():
            path = f"/{node.fields.name}"
            if path in _SEEDS and node.type == "folder" and roots.intersection(node.sources("CONTAINS")):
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


def _add_user(dump: Dump, node: _ExportedNode, context: ImportContext) -> None:
    user = dump.add(DumpedResource(f"user:{node.fields.id}", "user", node.location)).id
    if node.fields.roles is not None:
        is_admin = any(role.lower().replace("_", "") == _ADMIN for role in node.fields.roles)
        dump.set_member(context.ledger, node.location, ADMIN_ROLE, user, is_admin)


def _add_group(dump: Dump, node: _ExportedNode, ids: _IdMap, context: ImportContext) -> None:
    """Add a group and its members to the dump.

    A group has one owner here, so one of its administrators stands for all. It cannot be renamed.
    """
    if node.fields.special_group:
        return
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


def _resource(node: _ExportedNode, ids: _IdMap, context: ImportContext) -> DumpedResource:
    fields = node.fields
    item = DumpedResource(ids.resource(node.fields.id), node.type, node.location)
    if node.arcs is not None:
        grants = (
            (ids.principal(id), level) for label, level in _LEVELS.items() for id in node.sources(label)
        )
        item.rows = highest_levels(grants, ("read", "write"))
    if item.id in _SEEDS:
        return item
    if owner := next(iter(node.sources("OWNS")), fields.owner):
        item.owner = ids.principal(owner)
    if (parent := next(iter(node.sources("CONTAINS")), None)) and ids.exists(parent):
        item.parent = ids.resource(parent)
    elif parent:
        context.diagnostics.warn("its folder is neither in the export nor in the ledger", node.location)
    if node.type in _VERSIONED:
        item.published = (fields.status or "").lower().endswith("published")
        item.predecessor = fields.previous
    known = context.ledger.node(item.id)
    if known is None or known.status != "published":
        item.name = as_name(fields.name)
    elif as_name(fields.name) not in (None, known.name):
        context.diagnostics.warn("kept the name of a published artifact, which cannot change", node.location)
    return item


def _nodes(files: Sequence[File], context: ImportContext) -> Iterator[_ExportedNode]:
    """Read each node, from its zip or from a folder where someone has unpacked it."""
    unpacked: dict[str, dict[str, File]] = {}
    for file in files:
        if file.base_name.endswith(".zip"):
            members = zip_members(file.name, file.read(MAX_PART_BYTES))
            yield _node(file.location, {member.base_name: member for member in members}, context)
        else:
            unpacked.setdefault(file.name.rpartition("/")[0], {})[file.base_name] = file
    for folder, parts in unpacked.items():
        if _NODE_FILE in parts:
            yield _node(SourceLocation(folder), parts, context)
        else:
            context.diagnostics.warn(
                "skipped a file of no node", next(iter(parts.values())).location, len(parts)
            )


def _node(location: SourceLocation, parts: dict[str, File], context: ImportContext) -> _ExportedNode:
    described = _values(parts.get(_NODE_FILE), _NodeFields, context)
    if not described:
        raise BadInput(location, f"has no {_NODE_FILE} that describes a node")
    fields = described[0]
    by_folder = next((type for type in ("user", "group") if f"/{type}s/" in f"/{location.file}"), "")
    if not (type := (fields.type or fields.older_type or by_folder).strip().lower()):
        raise BadInput(parts[_NODE_FILE].location, "resourceType: is missing")
    if type == "user" and fields.roles is None:
        fields.roles = next(
            (user.roles for user in _values(parts.get("content.json"), _Roles, context) or ()), None
        )
    arcs = _values(parts.get("arcs-incoming.json"), _Arc, context)
    return _ExportedNode(location, type, fields, arcs and [arc for arc in arcs if arc.target_id == fields.id])


def _values(file: File | None, type: type[_T], context: ImportContext) -> list[_T] | None:
    if file is None:
        return None
    values = []
    for location, value in json_values(
        read_document(file, context.encoding, context.diagnostics, MAX_PART_BYTES)
    ):
        with located(location):
            values.append(convert(value, type, from_text=True))
    return values
