"""The JSON of `baton-list --acl`, `baton-metaquery --acl` and `baton-do`."""

import re
from typing import Any

from msgspec import Struct

from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import Document
from ledger.importing.sources.irods.catalogue import (
    Catalogue,
    ListedGrant,
    ListedObject,
    access_type,
    full_path,
    with_zone,
)
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import quoted


class _Access(Struct):
    owner: str
    level: str
    zone: str | None = None


class _Item(Struct):
    collection: str | None = None
    coll: str | None = None
    data_object: str | None = None
    obj: str | None = None
    access: list[_Access] | None = None
    contents: "list[_Item] | None" = None
    error: Any = None


class _Result(Struct):
    single: _Item | None = None
    multiple: list[_Item] = []


class _Envelope(Struct):
    """What `baton-do` prints. Its `target` is the request, and shows nothing of the zone."""

    operation: str | None = None
    op: str | None = None
    result: _Result | None = None


def is_baton(document: Document) -> bool:
    start = document.start[:100_000].lstrip()
    return bool(re.match(r"\{|\[\s*\{", start) and re.search(r'"coll(ection)?"\s*:\s*"/', start))


def read_baton(document: Document, catalogue: Catalogue) -> None:
    for location, value in json_values(document):
        with located(location):
            for item in _items(convert(value, dict[str, Any]), location, catalogue):
                _add(item, location, catalogue)


def _items(fields: dict[str, Any], location: SourceLocation, catalogue: Catalogue) -> list[_Item]:
    if "target" not in fields:
        return [convert(fields, _Item)]
    envelope = convert(fields, _Envelope)
    if (envelope.operation or envelope.op) not in ("list", "metaquery") or envelope.result is None:
        catalogue.diagnostics.warn("skipped an operation of baton-do that listed nothing", location)
        return []
    return [*filter(None, [envelope.result.single]), *envelope.result.multiple]


def _add(item: _Item, location: SourceLocation, catalogue: Catalogue, holder: str | None = None) -> None:
    collection = item.collection or item.coll
    name = item.data_object or item.obj
    if item.error is not None:  # baton prints the request again, whose path may not exist.
        catalogue.diagnostics.warn("skipped a path that baton could not list", location)
        catalogue.partial = catalogue.partial or location
        return
    if collection is None:
        raise Invalid("is missing", field="collection")
    path = full_path(collection, name, "collection")
    if holder is not None and (path == holder or (path.rpartition("/")[0] or "/") != holder):
        raise Invalid(f"{quoted(path)} does not lie in {quoted(holder)}", field="contents")
    listed = ListedObject(path, location, is_folder=not name, has_block=item.contents is not None)
    if item.access is not None:
        listed.entries = tuple(
            ListedGrant(
                with_zone(each.owner.strip(), (each.zone or "").strip()),
                False,
                access_type(each.level, "level"),
            )
            for each in item.access
        )
    catalogue.add(listed)
    for inner in item.contents or ():
        _add(inner, location, catalogue, path)
