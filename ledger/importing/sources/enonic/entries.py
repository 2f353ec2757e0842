"""Enonic XP: the entries of its audit log, as `find` and `get` of lib-auditlog give them.

A list of one value is written as that value, and an empty one is left out.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from msgspec import Struct, field

from ledger.importing.diagnostics import Diagnostics, SourceLocation, located
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import Document
from ledger.importing.merging.feed import parse_timestamp
from ledger.importing.sources.enonic.principals import ANONYMOUS_USER, Grant, principal_of
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import ANONYMOUS, check_user, quoted
from ledger.rules.systems.enonic import RIGHTS

_ENTRY = re.compile(r"(?P<key>.+)\[(?P<rights>[^\[\]]*)\]", re.DOTALL)
_SOURCES = {"system.content.": "com.enonic.xp.core-content", "system.security.": "com.enonic.xp.security"}


class _Data(Struct):
    params: dict[str, Any] | None = None
    result: dict[str, Any] | None = None


class _AuditRecord(Struct):
    id: str = field(name="_id")
    type: str
    time: str | int
    user: str
    source: str | None = None
    objects: list[str] | str | None = None
    data: _Data | None = None


class Properties(NamedTuple):
    """A set of properties, and where in the entry it stands."""

    path: str
    values: dict[str, Any]

    def get(self, name: str) -> str | None:
        return (convert(self.values.get(name) or "", str, f"{self.path}.{name}")).strip() or None

    def text(self, name: str) -> str:
        if (text := self.get(name)) is None:
            raise Invalid("is missing", field=f"{self.path}.{name}")
        return text

    def texts(self, name: str) -> list[str]:
        value = self.values.get(name) or []
        texts = convert(value if isinstance(value, list) else [value], list[str], f"{self.path}.{name}")
        return [text.strip() for text in texts]

    def flag(self, name: str) -> bool | None:
        value = self.values.get(name)
        value = value.strip() if isinstance(value, str) else value
        return None if value is None else convert(value, bool, f"{self.path}.{name}", from_text=True)

    def below(self, name: str) -> "Properties":
        path = f"{self.path}.{name}"
        return Properties(path, convert(self.values.get(name) or {}, dict[str, Any], path))

    def grants(self) -> list[Grant]:
        """Parse `permissions`, whose entries read `group:system:editors[+read, +modify, -publish]`."""
        return [_grant(text, f"{self.path}.permissions") for text in self.texts("permissions")]


class AuditEntry(NamedTuple):
    location: SourceLocation
    id: str
    type: str  # In lower case, and without `system.`.
    time: datetime
    actor: str
    repository: str | None
    params: Properties
    result: Properties


def is_log(document: Document) -> bool:
    start = document.start[:100_000]
    is_entry = all(re.search(rf'"{key}"\s*:', start) for key in ("_id", "type", "time", "user"))
    return is_entry or all(re.search(rf'"{key}"\s*:', start) for key in ("total", "count", "hits"))


def read_entries(documents: Sequence[Document], diagnostics: Diagnostics) -> Iterator[AuditEntry]:
    total = 0
    seen = 0
    for location, value in (each for document in documents for each in json_values(document)):
        with located(location):
            page = convert(value, dict[str, Any])
            total = max(total, convert(page.get("total", 0), int, "total", from_text=True))
            for hit in convert(page.get("hits", [page]), list[dict[str, Any]], "hits"):
                seen += 1
                if (entry := _entry(location, hit)) is not None:
                    yield entry
                else:
                    diagnostics.warn("skipped an entry that Enonic's core did not write", location)
    diagnostics.warn(
        "entries that match the query are on pages that were not given", count=max(0, total - seen)
    )


def _entry(location: SourceLocation, hit: dict[str, Any]) -> AuditEntry | None:
    type = convert(hit.get("type"), str, "type").strip().lower()
    if not type.startswith("system."):  # An application's own entry can hold anything.
        return None
    record = convert(hit, _AuditRecord)
    writer = next((source for start, source in _SOURCES.items() if type.startswith(start)), None)
    if writer and (record.source or writer).strip().lower() != writer:
        return None
    actor = principal_of(record.user, "user")
    check_user("user", actor)
    objects = [record.objects] if isinstance(record.objects, str) else record.objects or []
    data = record.data or _Data()
    return AuditEntry(
        location=location,
        id=record.id.strip(),
        type=type.removeprefix("system."),
        time=parse_timestamp("time", record.time),
        actor=ANONYMOUS if actor == ANONYMOUS_USER else actor,
        repository=objects[0].strip().partition(":")[0]
        if objects and type.startswith("system.content.")
        else None,
        params=Properties("data.params", data.params or {}),
        result=Properties("data.result", data.result or {}),
    )


def _grant(text: str, field: str) -> Grant:
    if (entry := _ENTRY.fullmatch(text)) is None:
        raise Invalid(f"expected KEY[+read, -modify], got {quoted(text)}", field=field)
    sides: dict[str, set[str]] = {"+": set(), "-": set()}
    for word in entry["rights"].lower().replace(",", " ").split():
        if word[0] not in sides or word[1:] not in RIGHTS:
            raise Invalid(f"{quoted(word)} is not + or - and one of {', '.join(RIGHTS)}", field=field)
        sides[word[0]].add(word[1:])
    return principal_of(entry["key"], field), sides["+"], sides["-"]
