"""The records of Arvados, as its list calls give them, with only the fields that are taken."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Annotated, Any

from msgspec import Meta, Struct

from ledger.importing.diagnostics import Diagnostics, SourceLocation, located
from ledger.importing.dump import as_name
from ledger.importing.input.dates import parse_date
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import Document
from ledger.importing.input.yaml_text import yaml_values
from ledger.importing.people import People, full_name
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import EVERYONE

LEVELS = ("can_read", "can_write", "can_manage")
USER = "tpzed"
GROUP = "j7d0g"
LINK = "o0j2j"
COLLECTION = "4zz18"
LOG = "57u5n"
VIRTUAL_MACHINE = "2x53u"
TOKEN = "gj3su"

_UUID = r"[a-z0-9]{5}-[a-z0-9]{5}-[a-z0-9]{15}"
_KINDS = {
    USER: "user",
    COLLECTION: "collection",
    "xvhdp": "container_request",
    "7fd4e": "workflow",
    VIRTUAL_MACHINE: "virtual_machine",
}
_LISTS = {f"arvados#{name}List": type for name, type in {"user": USER, "group": GROUP, "link": LINK}.items()}
_LISTS["arvados#collectionList"] = COLLECTION

Uuid = Annotated[str, Meta(pattern=rf"^{_UUID}\Z")]


class Record(Struct, kw_only=True):
    uuid: Uuid
    owner_uuid: str | None = None
    name: str | None = None
    username: str | None = None
    first_name: str | None = None
    last_name: str | None = None
    full_name: str | None = None
    email: str | None = None
    is_admin: bool | None = None
    is_active: bool | None = None
    is_trashed: bool | None = None
    trash_at: str | None = None
    frozen_by_uuid: str | None = None
    redirect_to_user_uuid: str | None = None
    published_ports: dict[str, Any] | None = None
    created_at: str | None = None
    modified_at: str | None = None
    group_class: str | None = None
    link_class: str | None = None
    tail_uuid: str | None = None
    head_uuid: str | None = None

    @property
    def type(self) -> str:
        return type_of(self.uuid)

    @property
    def id(self) -> str:
        return id_of(self.uuid)

    @property
    def kind(self) -> str:
        is_project = self.type == GROUP and (self.group_class or "").lower() in ("project", "filter")
        return "project" if is_project else kind_of(self.uuid)

    @property
    def title(self) -> str | None:
        """The name to log, which a user lacks."""
        return None if self.type == USER else as_name(self.name)

    def tell_names(self, people: People, as_of: datetime | None) -> None:
        if self.type == USER:
            name = as_name(self.full_name) or full_name(self.first_name, self.last_name)
            people.add(self.id, name, (self.username, self.email), as_of)

    @property
    def acts_as_admin(self) -> bool:
        return bool(self.is_admin) and self.is_active is not False

    def dates_from_before(self, time: datetime, zone: tzinfo) -> bool:
        """Tell whether it existed by this time, a link at its present level, as far as its own times show."""
        text = (self.modified_at if self.type == LINK else None) or self.created_at
        return text is None or parse_date("created_at", text, zone) <= time

    def caveats(self) -> list[str]:
        """Name each of its fields that changes who has access in Arvados, and not in the ledger."""
        ports = (self.published_ports or {}).values()
        has_known_class = (self.group_class or "role").lower() in ("role", "project", "filter")
        found = {
            "took a group of an unknown group_class for a role": not has_known_class,
            "an inactive user can change nothing in Arvados, and keeps its links here": self.is_active
            is False,
            "what is in the trash exists here until Arvados deletes it": self.is_trashed,
            "what is due for the trash exists here until Arvados deletes it": self.trash_at
            and not self.is_trashed,
            "nobody can change a frozen project or its contents, which no check shows": self.frozen_by_uuid,
            "a user was merged into another, which only the next lists show": self.redirect_to_user_uuid,
            "a container has a public port, which no check shows": any(
                isinstance(port, dict) and port.get("access") == "public" for port in ports
            ),
        }
        return [caveat for caveat, applies in found.items() if applies]

    def grant(self) -> tuple[str, str, str] | str:
        """A link's resource, principal and level, or why it has none."""
        tail = self.tail_uuid or ""
        head = self.head_uuid or ""
        level = (self.name or "").strip().lower()
        if (self.link_class or "").strip().lower() != "permission":
            return "skipped a link that is not a permission"
        if level == "can_login" and is_uuid(head) and type_of(head) != VIRTUAL_MACHINE:
            level = "can_read"  # Arvados's graph of permissions gives the two the same worth.
        if level not in LEVELS:
            return "skipped a permission that is no level of access, such as can_login"
        if not is_uuid(head) or not is_uuid(tail) or type_of(tail) not in (USER, GROUP):
            return "skipped a link that has no head, or no user or group as its tail"
        if is_system_user(tail) or is_system_user(head):
            return "skipped a link to or from the system user"
        if tail.endswith(f"{USER}-anonymouspublic"):
            return id_of(head), EVERYONE, "can_read"
        return id_of(head), id_of(tail), level


class _Properties(Struct):
    old_attributes: dict[str, Any] | None = None
    new_attributes: dict[str, Any] | None = None


class LogRow(Struct, kw_only=True):
    uuid: str | None = None
    id: int | None = None
    owner_uuid: str | None = None
    object_uuid: str | None = None
    event_type: str | None = None
    event_at: str | None = None
    created_at: str | None = None
    properties: _Properties | None = None


class _ListReply(Struct):
    items: list[dict[str, Any]]
    kind: str | None = None
    offset: int | None = None
    limit: int | None = None
    items_available: int | None = None


@dataclass
class RecordSet:
    records: dict[str, tuple[SourceLocation, Record]] = field(default_factory=dict)
    log: list[tuple[SourceLocation, LogRow]] = field(default_factory=list)
    whole: set[str] = field(default_factory=set)  # The types of which it has every record.
    # Those of which it has only some, with the sign of that.
    partial: dict[str, tuple[SourceLocation, str]] = field(default_factory=dict)


def is_uuid(text: str) -> bool:
    return bool(re.fullmatch(_UUID, text))


def type_of(uuid: str) -> str:
    return uuid[6:11]


def kind_of(uuid: str) -> str:
    return "group" if type_of(uuid) == GROUP else _KINDS.get(type_of(uuid), "object")


def id_of(uuid: str) -> str:
    return {USER: "user:", GROUP: "group:"}.get(type_of(uuid), "") + uuid


def is_system_user(uuid: str) -> bool:
    return uuid.endswith(f"{USER}-{'0' * 15}")


def is_list(document: Document) -> bool:
    return bool(
        re.search(rf'"kind"\s*:\s*"arvados#|"(object_)?uuid"\s*:\s*"{_UUID}"', document.start[:100_000])
    )


def is_yaml(document: Document) -> bool:
    """Recognise the output of `arv --format=yaml`."""
    start = document.start[:100_000]
    sign = rf"""(?:^|[\r\n])[- ]{{0,40}}(kind: +["']?arvados#|(object_)?uuid: +["']?{_UUID})"""
    return not start.lstrip().startswith(("{", "[")) and bool(re.search(sign, start))


def read_records(documents: Sequence[Document], diagnostics: Diagnostics) -> RecordSet:
    """Gather the records and the log rows of every page, and note which lists are whole."""
    record_set = RecordSet()
    pages: dict[str, list[tuple[SourceLocation, _ListReply]]] = {}
    for location, page, is_bare in _pages(documents):
        types = {_LISTS[page.kind]} if page.kind in _LISTS else set()
        for index, item in enumerate(page.items):
            with located(location):
                types |= _take(item, "" if is_bare else f"items[{index}]", location, record_set, diagnostics)
        for type in types:
            if is_bare:
                record_set.partial.setdefault(type, (location, "is a record with no list around it"))
            else:
                pages.setdefault(type, []).append((location, page))
    for type, replies in pages.items():
        uuids = {item.get("uuid") for _, page in replies for item in page.items}
        if _is_whole([page for _, page in replies], len(uuids)):
            record_set.whole.add(type)
            record_set.partial.pop(type, None)
        else:
            record_set.partial[type] = replies[0][0], "pages of this list are missing"
    return record_set


def _take(
    item: dict[str, Any], root: str, location: SourceLocation, record_set: RecordSet, diagnostics: Diagnostics
) -> set[str]:
    """Add one item to the set. If it is a record, return its type."""
    type = type_of(str(item.get("uuid")))
    if "msgID" in item:
        diagnostics.warn("skipped a websocket message, which has no actor; import arv log list", location)
    elif "event_type" in item or type == LOG:
        record_set.log.append((location, convert(item, LogRow, root, from_text=True)))
    elif type == TOKEN:
        diagnostics.warn("skipped a token, whose holder has access that no check shows", location)
    else:
        record = convert(item, Record, root, from_text=True)
        if type == LINK and not item.keys() >= {"link_class", "name", "head_uuid", "tail_uuid"}:
            raise Invalid("a link needs link_class, name, head_uuid and tail_uuid; list without --select")
        record_set.records[record.uuid] = location, record
        return {type}
    return set()


def _pages(documents: Sequence[Document]) -> Iterator[tuple[SourceLocation, _ListReply, bool]]:
    for document in documents:
        as_yaml = is_yaml(document)
        for location, value in yaml_values(document) if as_yaml else json_values(document):
            with located(location):
                fields = convert(value, dict[str, Any])
                is_bare = "items" not in fields and not str(fields.get("kind")).endswith("List")
                page = _ListReply([fields]) if is_bare else convert(fields, _ListReply, from_text=True)
                if as_yaml and list(fields)[-1] == "items" and not is_bare:
                    page.items_available = len(page.items) + 1  # Its end is lost, which in YAML is no error.
            yield location, page, is_bare


def _is_whole(pages: list[_ListReply], count: int) -> bool:
    """Tell whether these pages hold all of a list.

    With `count=none` no total is given. Then the last page is known by being short, and the pages before it
    by its offset.
    """
    totals = [page.items_available for page in pages if page.items_available is not None]
    if totals:
        return count >= max(totals)
    ends = [(page.offset or 0) + len(page.items) for page in pages if len(page.items) < (page.limit or 0)]
    return all(page.limit is None for page in pages) or (bool(ends) and count >= max(ends))
