"""Cloud Pipeline: saved replies of /folder/loadTree, /dockerRegistry/loadTree, /grant and /users.

Ids are CLASS:ID, such as FOLDER:7. Cloud Pipeline keeps the names of users and groups in capitals.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource, as_name, rows_in, separate_rights
from ledger.importing.input.text import Document, json_values
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, quoted
from ledger.model.tree import descendants


class _EntityClass(NamedTuple):
    kind: str
    parent: str | None  # The class of its parent.
    listed_in: str  # The parent's field that lists it.


_CLASSES = {
    "FOLDER": _EntityClass("folder", "FOLDER", "child_folders"),
    "PIPELINE": _EntityClass("pipeline", "FOLDER", "pipelines"),
    "DATA_STORAGE": _EntityClass("storage", "FOLDER", "storages"),
    "CONFIGURATION": _EntityClass("configuration", "FOLDER", "configurations"),
    "DOCKER_REGISTRY": _EntityClass("registry", None, "registries"),
    "TOOL_GROUP": _EntityClass("tool_group", "DOCKER_REGISTRY", "groups"),
    "TOOL": _EntityClass("tool", "TOOL_GROUP", "tools"),
}
_ALLOW_BITS = {"read": 1, "write": 4, "execute": 16}  # The next bit up denies the same right.
_OWNER_BIT = 64


class _Entity(Struct, rename="camel"):
    id: int | None = None  # The root of a tree has none.
    acl_class: str | None = None
    name: str | None = None
    image: str | None = None
    owner: str | None = None
    parent_id: int | None = None
    parent_folder_id: int | None = None
    registry_id: int | None = None
    tool_group_id: int | None = None
    child_folders: list["_Entity"] | None = None
    pipelines: list["_Entity"] | None = None
    storages: list["_Entity"] | None = None
    configurations: list["_Entity"] | None = None
    registries: list["_Entity"] | None = None
    groups: list["_Entity"] | None = None
    tools: list["_Entity"] | None = None

    def contents(self) -> list[tuple[str, "_Entity"]]:
        return [
            (name, child)
            for name, entity_class in _CLASSES.items()
            for child in getattr(self, entity_class.listed_in) or ()
        ]


class _Sid(Struct):
    name: str
    principal: bool = True


class _Permission(Struct):
    sid: _Sid
    mask: Annotated[int, Meta(ge=0, lt=2 * _OWNER_BIT)]


class _Grants(Struct):
    entity: _Entity
    permissions: list[_Permission] | None = None


class _Role(Struct):
    name: str


class _User(Struct, rename="camel"):
    user_name: str
    roles: list[_Role] | None = None
    groups: list[str] | None = None
    admin: bool = False
    blocked: bool = False


def is_reply(document: Document) -> bool:
    return bool(re.search(r'"(payload|aclClass|userName)"\s*:', document.text[:10_000]))


def read(documents: Sequence[Document], context: ImportContext) -> Dump:
    """Turn Cloud Pipeline's replies into a dump."""
    dump = Dump()
    at_the_top: list[DumpedResource] = []
    for location, payload in _payloads(documents):
        with located(location):
            if "userName" in payload:
                _add_user(dump, location, convert(payload, _User, from_text=True), context)
            elif "entity" in payload:
                _add_grants(dump, location, convert(payload, _Grants, from_text=True), context)
            else:
                at_the_top += _add_tree(dump, location, convert(payload, _Entity, from_text=True), context)
    if any(item.kind == "user" for item in dump.resources.values()):
        dump.covered += context.ledger.users()
    _add_unseen_parents(dump, context)
    for item in at_the_top:
        if (node := context.ledger.node(item.id)) is not None and node.parent is not None:
            _remake(dump, item, context.ledger)
            context.diagnostics.warn(
                "no event moves to the top level, so deleted and created again", item.location
            )
    return dump


def _payloads(documents: Sequence[Document]) -> Iterator[tuple[SourceLocation, dict[str, Any]]]:
    for location, value in (each for document in documents for each in json_values(document)):
        with located(location):
            reply = convert(value, dict[str, Any])
            if str(reply.get("status")).strip().upper() == "ERROR":
                raise Invalid(f"is the reply to a call that failed: {quoted(str(reply.get('message')))}")
            payload = reply.get("payload", reply)
            for each in convert(payload if isinstance(payload, list) else [payload], list[dict[str, Any]]):
                if each.keys() & {"entityId", "entityPermissions", "totalCount"}:
                    raise Invalid("has permissions merged with those from above; save GET /grant instead")
                if not each.keys() & {"userName", "entity", "aclClass", "childFolders", "registries"}:
                    raise Invalid(
                        "is no reply of /folder/loadTree, /dockerRegistry/loadTree, /grant or /users"
                    )
                yield location, each


def _add_tree(
    dump: Dump, location: SourceLocation, top: _Entity, context: ImportContext
) -> list[DumpedResource]:
    """Add the tree's entities, and give those that it shows to have no parent."""
    ledger = context.ledger
    at_the_top = []
    if top.id is None:
        holds = (
            ("registry",)
            if top.registries is not None
            else ("folder", "pipeline", "storage", "configuration")
        )
        nodes = filter(None, map(ledger.node, ledger.resources()))
        dump.covered += (node.id for node in nodes if node.parent is None and node.kind in holds)
    queue: list[tuple[str | None, str, _Entity]] = [(None, "FOLDER", top)]
    for parent, listed_as, entity in queue:  # The list grows as it is read.
        item = None if entity is top and top.id is None else _add(dump, location, entity, listed_as, context)
        if item is not None:
            item.parent = parent or item.parent
            # The tree leaves out runs, versions and files, so it does not cover them.
            dump.covered += (id for id in ledger.children(item.id) if id.partition(":")[0] in _CLASSES)
            if top.id is None and item.parent is None:
                at_the_top.append(item)
        queue += ((item.id if item else None, name, child) for name, child in entity.contents())
    return at_the_top


def _add_grants(dump: Dump, location: SourceLocation, grants: _Grants, context: ImportContext) -> None:
    if grants.entity.acl_class is None:
        raise Invalid("is missing", field="entity.aclClass")
    if (item := _add(dump, location, grants.entity, "", context)) is None:
        return
    permissions = grants.permissions or []
    item.rows = separate_rights(
        (_principal(p.sid), _rights(p.mask), _rights(p.mask >> 1)) for p in permissions
    )
    owners = sum(1 for permission in permissions if permission.mask & _OWNER_BIT)
    context.diagnostics.warn("skipped the owner bit of a mask, which is no right", location, owners)


def _add(
    dump: Dump, location: SourceLocation, entity: _Entity, listed_as: str, context: ImportContext
) -> DumpedResource | None:
    name = (entity.acl_class or listed_as).strip().upper()
    if name not in _CLASSES:
        context.diagnostics.warn(f"skipped an entity of class {quoted(name)}", location)
        return None
    if entity.id is None:
        raise Invalid(f"is missing from an entity of class {name}", field="id")
    id = f"{name}:{entity.id}"
    entity_class = _CLASSES[name]
    item = dump.resources.get(id) or dump.add(DumpedResource(id, entity_class.kind, location))
    item.name = as_name(entity.name or entity.image) or item.name
    item.owner = _principal(_Sid(entity.owner)) if entity.owner else item.owner
    parents = {"TOOL": entity.tool_group_id, "TOOL_GROUP": entity.registry_id}
    parent = parents.get(name, entity.parent_folder_id or entity.parent_id)
    if parent is not None and entity_class.parent is not None:
        item.parent = f"{entity_class.parent}:{parent}"
    return item


def _add_user(dump: Dump, location: SourceLocation, user: _User, context: ImportContext) -> None:
    ledger = context.ledger
    id = dump.add(DumpedResource(_principal(_Sid(user.user_name)), "user", location)).id
    named = [*(role.name for role in user.roles or ()), *(user.groups or ())]
    held = {_principal(_Sid(name, principal=False)) for name in named} | (
        {ADMIN_ROLE} if user.admin else set()
    )
    shown = ("role:",) * (user.roles is not None) + ("group:",) * (user.groups is not None)
    for group in sorted(held.union(group for group in ledger.groups(id) if group.startswith(shown))):
        dump.set_member(ledger, location, group, id, group in held)
    if user.blocked:
        context.diagnostics.warn("a blocked user keeps its rights here", location)


def _add_unseen_parents(dump: Dump, context: ImportContext) -> None:
    for item in list(dump.resources.values()):
        if item.parent and item.parent not in dump.resources and context.ledger.node(item.parent) is None:
            dump.add(DumpedResource(item.parent, _CLASSES[item.parent.partition(":")[0]].kind, item.location))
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


def _principal(sid: _Sid) -> str:
    name = sid.name.strip().upper()
    if sid.principal:
        return f"user:{name}"
    return f"role:{name.removeprefix('ROLE_').lower()}" if name.startswith("ROLE_") else f"group:{name}"


def _rights(mask: int) -> set[str]:
    return {right for right, bit in _ALLOW_BITS.items() if mask & bit}
