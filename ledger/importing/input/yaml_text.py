"""YAML as programs print it: maps, lists and text, in one document or several."""

from collections.abc import Iterator
from typing import Any

import yaml

from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.input.text import Document
from ledger.model.names import quoted

MAX_DEPTH = 200

_Loader = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader


def yaml_values(document: Document) -> Iterator[tuple[SourceLocation, Any]]:
    """Yield each document's value. An array gives its items.

    Every scalar but null stays text, so that a name such as `no` or `1.10` is not taken for something else.
    The library's own loaders would drop a repeated key in silence, and crash on deep nesting.
    """
    name = document.file.name
    try:
        for location, value in _built(yaml.parse(document.text, _Loader), name):
            items = value if isinstance(value, list) else [value]
            yield from ((location, item) for item in items if item is not None)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise BadInput(SourceLocation(name, mark and mark.line + 1), f"is not valid YAML: {cause}") from None


def _built(events: Iterator[Any], name: str) -> Iterator[tuple[SourceLocation, Any]]:
    unfinished: list[tuple[SourceLocation, list[Any]]] = []  # A map's list has its keys and values in turn.
    for event in events:
        location = SourceLocation(name, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            raise BadInput(location, "holds an alias; save it as JSON")
        if isinstance(event, yaml.CollectionStartEvent):
            if len(unfinished) == MAX_DEPTH:
                raise BadInput(location, "is nested too deeply")
            unfinished.append((location, []))
            continue
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and event.value in ("", "~", "null", "Null", "NULL")
            value: Any = None if is_null else event.value
        elif isinstance(event, yaml.CollectionEndEvent):
            location, items = unfinished.pop()
            value = _as_map(items, location) if isinstance(event, yaml.MappingEndEvent) else items
        else:
            continue
        if unfinished:
            unfinished[-1][1].append(value)
        else:
            yield location, value


def _as_map(items: list[Any], location: SourceLocation) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in zip(map(str, items[::2]), items[1::2], strict=True):
        if key in found:
            raise BadInput(location, f"has the key {quoted(key)} twice; put a line --- between two outputs")
        found[key] = value
    return found
