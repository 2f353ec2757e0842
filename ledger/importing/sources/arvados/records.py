"""The records of Arvados, as its list calls give them, with only the fields that are taken."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from msgspec import Meta, Struct

from ledger.importing.diagnostics import Diagnostics, SourceLocation, located
from ledger.importing.dump import as_name
from ledger.importing.input.text import Document, json_values
from ledger.model.decoding import convert
from ledger.model.names import EVERYONE

LEVELS = ("can_read", "can_write", "can_manage")
USER = "tpzed"
GROUP = "j7d0g"
LINK = "o0j2j"
COLLECTION = "4zz18"
LOG = "57u5n"

_UUID = r"[a-z0-9]{5}-[a-z0-9]{5}-[a-z0-9]{15}"
_KINDS = {
    USER: "user",
    COLLECTION: "collection",
    "xvhdp": "container_request",
    "7fd4e": "workflow",
    "2x53u": "virtual_machine",
}
_LISTS = {f"arvados#{name}List": type for name, type in {"user": USER, "group": GROUP, "link": LINK}.items()}
_LISTS["arvados#collectionList"] = COLLECTION

Uuid = Annotated[str, Meta(pattern=rf"^{_UUID}\Z")]


class Record(Struct, kw_only=True):
    uuid: Uuid
    owner_uuid: str | None = None
    name: str | None = None
    username: str | None = None
    is_admin: bool | None = None
    is_active: bool | None = None
    is_trashed: bool | None = None
    group_class: str | None = None
    link_class: str | None = None
    tail_uuid: str | None = None
    head_uuid: str | None = None

    @property
    def type(self) -> str:
        return type_of(self.uuid)

    @property
    def kind(self) -> str:
        is_project = self.type == GROUP and (self.group_class or "").lower() in ("project", "filter")
        return "project" if is_project else kind_of(self.uuid)

    @property
    def title(self) -> str | None:
        return as_name(self.username if self.type == USER else self.name)

    def grant(self) -> tuple[str, str, str] | str:
        """A link's resource, principal and level, or why it has none."""
        tail = self.tail_uuid or ""
        head = self.head_uuid or ""
        level = (self.name or "").strip().lower()
        if (self.link_class or "").strip().lower() != "permission":
            return "skipped a link that is not a permission"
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
    limit: int | None = None
    items_available: int | None = None


@dataclass
class RecordSet:
    records: dict[str, tuple[SourceLocation, Record]] = field(default_factory=dict)
    log: list[tuple[SourceLocation, LogRow]] = field(default_factory=list)
    whole: set[str] = field(default_factory=set)  # The types of which it has every record.
    partial: dict[str, SourceLocation] = field(default_factory=dict)  # And those of which pages are missing.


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
        re.search(rf'"kind"\s*:\s*"arvados#|"(object_)?uuid"\s*:\s*"{_UUID}"', document.text[:100_000])
    )


def read_records(documents: Sequence[Document], diagnostics: Diagnostics) -> RecordSet:
    """Gather the records and the log rows of every page, and note which lists are whole."""
    record_set = RecordSet()
    pages: dict[str, list[tuple[SourceLocation, _ListReply]]] = {}
    for location, page, is_bare in _pages(documents):
        types = {_LISTS[page.kind]} if page.kind in _LISTS else set()
        for index, item in enumerate(page.items):
            root = "" if is_bare else f"items[{index}]"
            with located(location):
                if "event_type" in item or type_of(str(item.get("uuid"))) == LOG:
                    record_set.log.append((location, convert(item, LogRow, root, from_text=True)))
                else:
                    record = convert(item, Record, root, from_text=True)
                    record_set.records[record.uuid] = location, record
                    types.add(record.type)
        for type in types:
            pages.setdefault(type, []).append((location, page))
    for type, replies in pages.items():
        if _is_whole(
            [page for _, page in replies], sum(type_of(uuid) == type for uuid in record_set.records)
        ):
            record_set.whole.add(type)
        else:
            record_set.partial[type] = replies[0][0]
            diagnostics.warn(
                "pages of this list are missing, so nothing is removed for being absent", replies[0][0]
            )
    return record_set


def _pages(documents: Sequence[Document]) -> Iterator[tuple[SourceLocation, _ListReply, bool]]:
    for location, value in (each for document in documents for each in json_values(document)):
        with located(location):
            fields = convert(value, dict[str, Any])
            is_bare = "items" not in fields and not str(fields.get("kind")).endswith("List")
            yield (
                location,
                _ListReply([fields]) if is_bare else convert(fields, _ListReply, from_text=True),
                is_bare,
            )


def _is_whole(pages: list[_ListReply], count: int) -> bool:
    """Tell whether these pages hold all of a list.

    With `count=none` no total is given, and the last page is known by being short.
    """
    totals = [page.items_available for page in pages if page.items_available is not None]
    if totals:
        return count >= max(totals)
    return any(page.limit is None or len(page.items) < page.limit for page in pages)
