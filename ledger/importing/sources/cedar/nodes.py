"""CEDAR: the zips that cedar-admin-tool writes, one for each user, group, folder and artifact."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from msgspec import Struct, field

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation, located
from ledger.importing.input.files import MIB, File, zip_members
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import read_document
from ledger.model.decoding import convert

MAX_PART_BYTES = 64 * MIB

_T = TypeVar("_T")

_NODE_FILE = "resource.json"
_NODE_ARCHIVE = re.compile(r"(^|/)(users|groups|resources)/.*\.zip$", re.IGNORECASE)


class _Powers(Struct):
    """All that is taken from a user's record, which also holds API keys."""

    roles: list[str] | None = None
    permissions: list[str] | None = None  # What the roles expand to. CEDAR's checks read only these.


class _Reference(Struct):
    id: str


class NodeFields(_Powers, kw_only=True):
    id: str = field(name="@id")
    type: str | None = field(name="resourceType", default=None)
    older_type: str | None = field(name="nodeType", default=None)
    name: str | None = field(name="schema:name", default=None)
    owner: str | None = field(name="ownedBy", default=None)
    is_root: bool | None = field(name="isRoot", default=None)
    is_user_home: bool | None = field(name="isUserHome", default=None)
    first_name: str | None = field(name="firstName", default=None)
    last_name: str | None = field(name="lastName", default=None)
    email: str | None = None
    is_open: bool | None = field(name="isOpen", default=None)
    everybody: str | None = field(name="everybodyPermission", default=None)
    special_group: str | None = field(name="specialGroup", default=None)
    status: str | None = field(name="bibo:status", default=None)
    previous: _Reference | str | None = field(name="pav:previousVersion", default=None)

    @property
    def previous_id(self) -> str | None:
        return self.previous.id if isinstance(self.previous, _Reference) else self.previous


class _Arc(Struct, rename="camel"):
    source_id: str
    label: str
    target_id: str


class ExportedNode(NamedTuple):
    location: SourceLocation
    type: str
    fields: NodeFields
    arcs: list[_Arc] | None  # Those that point to it.
    depth: int  # 0 if its zip was given itself, 1 if it lies right in the folder that was given, and so on.

    def sources(self, label: str) -> list[str]:
        return sorted(arc.source_id for arc in self.arcs or () if arc.label.strip().upper() == label)


def is_export(files: Sequence[File]) -> bool:
    return any(file.base_name == _NODE_FILE or _NODE_ARCHIVE.search(file.name) for file in files)


def read_nodes(files: Sequence[File], context: ImportContext) -> Iterator[ExportedNode]:
    """Read each node, from its zip or from a folder where someone has unpacked it."""
    unpacked: dict[str, dict[str, File]] = {}
    for file in files:
        if file.base_name.endswith(".zip"):
            members = zip_members(file.name, file.read(MAX_PART_BYTES))
            parts = {member.base_name: member for member in members}
            yield _node(file.location, parts, file.path.count("/") + 1, context)
        else:
            unpacked.setdefault(file.name.rpartition("/")[0], {})[file.base_name] = file
    for folder, parts in unpacked.items():
        if _NODE_FILE in parts:
            yield _node(SourceLocation(folder), parts, parts[_NODE_FILE].path.count("/"), context)
        else:
            context.diagnostics.warn(
                "skipped a file of no node", next(iter(parts.values())).location, len(parts)
            )


def _node(
    location: SourceLocation, parts: dict[str, File], depth: int, context: ImportContext
) -> ExportedNode:
    described = _values(parts.get(_NODE_FILE), NodeFields, context)
    if not described:
        raise BadInput(location, f"has no {_NODE_FILE} that describes a node")
    fields = described[0]
    by_folder = next((type for type in ("user", "group") if f"/{type}s/" in f"/{location.file}"), "")
    if not (type := (fields.type or fields.older_type or by_folder).strip().lower()):
        raise BadInput(parts[_NODE_FILE].location, "resourceType: is missing")
    if type == "user" and fields.roles is None:
        for user in _values(parts.get("content.json"), _Powers, context) or ():
            fields.roles = user.roles
            fields.permissions = user.permissions
    arcs = _values(parts.get("arcs-incoming.json"), _Arc, context)
    incoming = arcs and [arc for arc in arcs if arc.target_id == fields.id]
    return ExportedNode(location, type, fields, incoming, depth)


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
