"""Cloud Pipeline: the records in its replies, and the ledger's names for what they name.

Ids are CLASS:ID, such as FOLDER:7. Cloud Pipeline keeps the names of users and groups in capitals.
It leaves every empty list out of a reply.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import Document
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import quoted


class EntityClass(NamedTuple):
    kind: str
    parent: str | None  # The class of its parent.
    listed_in: str  # The parent's field that lists it.


CLASSES = {
    "FOLDER": EntityClass("folder", "FOLDER", "child_folders"),
    "PIPELINE": EntityClass("pipeline", "FOLDER", "pipelines"),
    "DATA_STORAGE": EntityClass("storage", "FOLDER", "storages"),
    "CONFIGURATION": EntityClass("configuration", "FOLDER", "configurations"),
    "DOCKER_REGISTRY": EntityClass("registry", None, "registries"),
    "TOOL_GROUP": EntityClass("tool_group", "DOCKER_REGISTRY", "groups"),
    "TOOL": EntityClass("tool", "TOOL_GROUP", "tools"),
}
USER_ROLE = "role:user"  # Every new user is given it.
OWNER_BIT = 64
_ALLOW_BITS = {"read": 1, "write": 4, "execute": 16}  # The next bit up denies the same right.


class _Parent(Struct):
    id: int | None = None


class SecuredEntity(Struct, rename="camel"):
    id: int | None = None  # The root of a tree has none.
    acl_class: str | None = None
    name: str | None = None
    image: str | None = None
    owner: str | None = None
    mask: int | None = None  # What the caller may do.
    locked: bool = False
    shared: bool = False
    sensitive: bool = False
    mount_status: str | None = None
    source_storage_id: int | None = None
    link: int | None = None
    parent: _Parent | None = None
    parent_id: int | None = None
    parent_folder_id: int | None = None
    registry_id: int | None = None
    tool_group_id: int | None = None
    child_folders: list["SecuredEntity"] | None = None
    pipelines: list["SecuredEntity"] | None = None
    storages: list["SecuredEntity"] | None = None
    configurations: list["SecuredEntity"] | None = None
    registries: list["SecuredEntity"] | None = None
    groups: list["SecuredEntity"] | None = None
    tools: list["SecuredEntity"] | None = None

    def contents(self) -> list[tuple[str, "SecuredEntity"]]:
        return [
            (name, child)
            for name, entity_class in CLASSES.items()
            for child in getattr(self, entity_class.listed_in) or ()
        ]

    def parent_of(self, class_name: str) -> str | None:
        """The id of the parent that the entity itself names."""
        numbers = {"TOOL": self.tool_group_id, "TOOL_GROUP": self.registry_id}
        number = numbers.get(class_name, self.parent_folder_id or self.parent_id)
        number = number or (self.parent.id if self.parent else None)
        parent_class = CLASSES[class_name].parent
        return f"{parent_class}:{number}" if parent_class and number else None


class _Sid(Struct):
    name: str
    principal: bool = True


class _Permission(Struct):
    sid: _Sid
    mask: Annotated[int, Meta(ge=0, lt=2 * OWNER_BIT)]


class Grants(Struct):
    entity: SecuredEntity
    permissions: list[_Permission] | None = None


class Role(Struct):
    name: str
    id: int | None = None
    predefined: bool = False
    blocked: bool | None = None


class User(Struct, rename="camel"):
    user_name: str
    id: int | None = None
    roles: list[Role] | None = None
    groups: list[str] | None = None
    attributes: dict[str, Any] | None = None
    admin: bool = False
    blocked: bool = False
    allowed_runners: list[Any] = []
    active_quotas: list[Any] = []


class _LogPage(Struct, rename="camel"):
    log_entries: list[dict[str, Any]] = []
    total_hits: int = 0


@dataclass
class Replies:
    """The records of all the input, by what they are."""

    trees: list[tuple[SourceLocation, SecuredEntity]] = field(default_factory=list)
    grants: list[tuple[SourceLocation, Grants]] = field(default_factory=list)
    users: list[tuple[SourceLocation, User]] = field(default_factory=list)
    roles: list[tuple[SourceLocation, Role]] = field(default_factory=list)
    has_user_list: bool = False  # As against single users.
    log: list[tuple[SourceLocation, dict[str, Any]]] = field(default_factory=list)
    log_total: int = 0  # How many entries the filter matched.
    has_log: bool = False

    @property
    def has_dump(self) -> bool:
        return bool(self.trees or self.grants or self.users or self.roles)


def is_reply(document: Document) -> bool:
    return bool(
        re.search(
            r'"(payload|aclClass|userName|messageTimestamp|log_context|loggerFqcn)"\s*:',
            document.start[:10_000],
        )
    )


def read_replies(documents: Sequence[Document], context: ImportContext) -> Replies:
    """Sort the records of saved replies."""
    replies = Replies()
    for location, record, is_listed in _records(documents):
        with located(location):
            if record.keys() & {"logEntries", "totalHits", "messageTimestamp", "log_context", "loggerFqcn"}:
                _add_log(replies, location, record)
            elif _is_user(record):
                replies.users.append((location, convert(record, User, from_text=True)))
                replies.has_user_list |= is_listed
            elif "predefined" in record:
                replies.roles.append((location, convert(record, Role, from_text=True)))
            elif "groupName" in record:
                status = {"name": record["groupName"], "blocked": record.get("blocked")}
                replies.roles.append((location, convert(status, Role, from_text=True)))
            elif isinstance(record.get("entity"), dict) and _is_user(record["entity"]):
                context.diagnostics.warn("skipped the permissions on a user's profile", location)
            elif "entity" in record:
                replies.grants.append((location, convert(record, Grants, from_text=True)))
            elif record.keys() & {"entityId", "entityPermissions", "totalCount"}:
                raise Invalid("has permissions merged with those from above; save GET /grant instead")
            elif record.keys() & {"aclClass", "childFolders", "registries"}:
                replies.trees.append((location, convert(record, SecuredEntity, from_text=True)))
            else:
                raise Invalid(
                    "is no reply of /folder/loadTree, /dockerRegistry/loadTree, /grant, /users or /log/filter"
                )
    return replies


def _add_log(replies: Replies, location: SourceLocation, record: dict[str, Any]) -> None:
    """Take a page of POST /log/filter, one of its entries, or a line of security.json."""
    page = convert(record, _LogPage, from_text=True)
    is_page = not record.keys().isdisjoint({"logEntries", "totalHits"})
    replies.log += ((location, entry) for entry in (page.log_entries if is_page else [record]))
    replies.log_total = max(replies.log_total, page.total_hits)
    replies.has_log = True


def _records(documents: Sequence[Document]) -> Iterator[tuple[SourceLocation, dict[str, Any], bool]]:
    """Yield each record, and whether it is one of a list."""
    for document in documents:
        is_array = document.start.lstrip().startswith("[")
        for location, value in json_values(document):
            with located(location):
                reply = convert(value, dict[str, Any])
                status = str(reply.get("status")).strip().upper()
                if status == "ERROR":
                    raise Invalid(f"is the reply to a call that failed: {quoted(str(reply.get('message')))}")
                payload = reply.get("payload", [] if status == "OK" else reply)
                is_list = isinstance(payload, list)
                records = convert(payload if is_list else [payload], list[dict[str, Any]])
            for record in records:
                yield location, record, is_list or (is_array and payload is reply)


def _is_user(record: dict[str, Any]) -> bool:
    """Tell a user from a registry, which has a `userName` too. A user's own `aclClass` can be PIPELINE."""
    is_named = "userName" in record or {"roles", "admin"} <= record.keys()
    return is_named and str(record.get("aclClass")).strip().upper() != "DOCKER_REGISTRY"


def principal_of(name: str, is_user: bool = True) -> str:
    name = name.strip().upper()
    if is_user:
        return f"user:{name}"
    return f"role:{name.removeprefix('ROLE_').lower()}" if name.startswith("ROLE_") else f"group:{name}"


def rights_of(mask: int) -> tuple[set[str], set[str]]:
    """The rights that a mask allows, and those that it denies."""
    denied = {right for right, bit in _ALLOW_BITS.items() if mask & bit << 1}
    return {right for right, bit in _ALLOW_BITS.items() if mask & bit} - denied, denied
