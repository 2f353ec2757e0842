"""Events from JSON, JSON Lines and CSV, this product's own exports included."""

import json
from collections.abc import Iterator, MutableMapping
from typing import Any

from msgspec.structs import replace

from ledger.disk.spill import SpillDict, SpillList
from ledger.exporting.columns import COLUMNS, EVENT_FIELDS
from ledger.exporting.spreadsheet import unguarded
from ledger.importing.context import ImportContext, ParsedEvent, derived_id
from ledger.importing.diagnostics import BadInput
from ledger.importing.input import foreign, words
from ledger.importing.input.dates import detect_date_order, parse_date
from ledger.importing.input.json_text import json_values
from ledger.importing.input.mapping import field_name
from ledger.importing.input.spellings import Spellings
from ledger.importing.input.tables import read_table
from ledger.importing.input.text import Document
from ledger.importing.long_acls import split_long_acl
from ledger.importing.options import DateOrder
from ledger.importing.sources import exports, sheet_rows
from ledger.importing.sources.exports import Record
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.events import EVENT_TYPES, LOGGED_TYPES, Event
from ledger.model.names import quoted
from ledger.model.validation import validate

_RIGHTS = ("allow", "deny", "rights")
_TIMES = ("occurred_at", "expires_at")


def read_json(document: Document, context: ImportContext) -> Iterator[ParsedEvent]:
    records = SpillList[Record](Record, _json_records(document))
    if records and not any(_resembles_event(fields) for _, fields in records):
        raise BadInput(document.file.location, foreign.by_keys(next(iter(records))[1].keys()))
    return _events(records, context)


def read_csv(document: Document, context: ImportContext) -> Iterator[ParsedEvent]:
    return _events(SpillList(Record, _csv_records(document, context)), context)


def _resembles_event(fields: dict[str, Any]) -> bool:
    return "actor" in fields or words.parse_type(str(fields.get("type"))) in LOGGED_TYPES


def _json_records(document: Document) -> Iterator[Record]:
    for index, (place, value) in enumerate(json_values(document)):
        location = replace(place, index=index)
        is_page = isinstance(value, dict) and "type" not in value and isinstance(value.get("events"), list)
        for record in value["events"] if is_page else [value]:
            if not isinstance(record, dict):
                raise BadInput(location, f"expected an event as an object, got {quoted(json.dumps(record))}")
            fields = {key if key in COLUMNS else field_name(key): value for key, value in record.items()}
            if len(fields) < len(record):
                raise BadInput(location, "names a field twice, in two spellings")
            yield location, fields


def _csv_records(document: Document, context: ImportContext) -> Iterator[Record]:
    rows = read_table(document, COLUMNS, context.diagnostics, context.mapping)
    location, header = next(rows)
    for field in ("type", "actor"):
        if field not in header:
            raise BadInput(location, f"the header has no column {field}")
    is_export = exports.is_exported(header)
    wanted = {field for field in header if field in COLUMNS or field.startswith("context.")}
    for field in header:
        if field not in wanted and not is_export:
            context.diagnostics.warn(
                f"skipped the column {quoted(field)}, which is no field of an event", location
            )
    text = unguarded if is_export else _trimmed
    table: SpillList[Record] = SpillList(Record)
    groups = set()
    for location, row in rows:
        cells = {field: text(cell) for field, cell in row.items() if field in wanted}
        table.append((location, cells))
        if "group" in cells:
            groups.add(words.with_prefix("group", cells["group"]))
    if context.mapping:
        context.read_ledger()
    spellings = Spellings(context.ledger, context.diagnostics)
    for location, cells in table:
        try:
            if not is_export:
                sheet_rows.complete(cells, groups, context, location)
                spellings.check(cells, location)
            yield location, _from_cells(cells)
        except Invalid as error:
            context.diagnostics.fault(location, error)


def _trimmed(cell: str) -> str:
    return cell.strip().replace("\r\n", "\n")


def _from_cells(cells: dict[str, str]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for field, cell in sorted(cells.items()):
        if field.startswith("context."):
            record.setdefault("context", {})[field.removeprefix("context.")] = cell
        elif field in ("acl", "context", "restated") or (
            field in (*_RIGHTS, "implies", "implied_by") and cell.startswith("[")
        ):
            record[field] = _json_cell(field, cell)
        else:
            record[field] = cell
    return record


def _json_cell(field: str, cell: str) -> Any:
    try:
        return convert(json.loads(cell), dict if field in ("context", "restated") else list, field)
    except (ValueError, RecursionError):
        raise Invalid(f"expected JSON, got {quoted(cell)}", field=field) from None


def _events(records: SpillList[Record], context: ImportContext) -> Iterator[ParsedEvent]:
    """Turn records into events, each with an id.

    An event with no id gets one from its content and from how often that has stood in the file before.

    So rows may be added or mended, and identical rows are all logged. An event with no time could rightly
    come again in another file, so its id also depends on the first event of its own.
    """
    dated = [field for field in _TIMES if any(fields.get(field) for _, fields in records)]
    dates = ((location, fields.get(field)) for location, fields in records for field in dated)
    order = context.date_order or detect_date_order(
        " or ".join(dated), ((location, str(date)) for location, date in dates if date)
    )
    happened = exports.as_it_happened(records, context)
    keywords = words.keywords_of([*context.keywords, *(added.right for added in context.added_rights)])
    seen: MutableMapping[str, int] = SpillDict(int) if context.occurrences is None else context.occurrences
    first = next(iter(seen), None)
    for location, fields in happened:
        was_refused = exports.was_refused(fields)
        try:
            event = _event(fields, context, order, keywords)
        except Invalid as error:
            context.diagnostics.fault(location, error)
            continue
        content = derived_id(event)
        count = seen[content] = seen.get(content, 0) + 1
        first = first or content
        if event.id is None:
            file = first if event.occurred_at is None else None
            event = replace(event, id=derived_id(content, count, file))
            if file and context.occurrences is not None and event.id in context.logged_ids:
                context.diagnostics.warn(
                    "took an event with neither an id nor a time for one that an earlier run logged", location
                )
        parts = list(split_long_acl(event))
        if len(parts) > 1:
            context.diagnostics.warn("split an ACL that is too long for one entry", location)
        for part in parts:
            yield ParsedEvent(
                location, part, was_refused=was_refused, keeps_place=exports.is_exported(fields)
            )


def _event(
    fields: dict[str, Any], context: ImportContext, order: DateOrder, keywords: dict[str, str]
) -> Event:
    if exports.is_exported(fields):
        # The event keeps the time that it had, and loses a version that counted in the other ledger.
        fields = fields | {"occurred_at": fields.get("occurred_at") or fields.get("effective_at")}
        fields = {field: fields[field] for field in EVENT_FIELDS if field in fields and field != "if_version"}
    fields = {
        field: _normalized(field, value, keywords) for field, value in fields.items() if value is not None
    }
    for field in _TIMES:
        if isinstance(time := fields.get(field), str | int | float):
            fields[field] = parse_date(field, str(time), context.zone, order)
    if (type := EVENT_TYPES.get(str(fields.get("type")))) is None:
        if "type" not in fields:
            raise Invalid("is missing", field="type")
        raise Invalid(f"{quoted(str(fields['type']))} is not one of {', '.join(EVENT_TYPES)}", field="type")
    for field, value in list(fields.items()):
        if field not in type.__struct_fields__ and field in EVENT_FIELDS and field != "type":
            if value is not False:  # A sheet's column of flags says FALSE on every other row.
                raise Invalid(f"is not a field of {fields['type']}", field=field)
            del fields[field]
    event = convert(fields, type, from_text=True)
    validate(event)
    return event


def _normalized(field: str, value: Any, keywords: dict[str, str]) -> Any:
    """Normalise a field's keywords, which may come in any letter case. Ids and names stay as they are."""
    if field in _RIGHTS:
        return _rights(value, keywords)
    if field == "acl" and isinstance(value, list):
        return [_normalized_row(row, keywords) if isinstance(row, dict) else row for row in value]
    if not isinstance(value, str):
        return value
    if field == "type":
        return words.parse_type(value)
    if field == "kind":
        return words.parse_kind(value, keywords)
    if field in ("recursive", "inherit", "ownerless"):
        return words.BOOLEANS.get(value.strip().lower(), value)
    return words.parse_principal(value) if field in words.PRINCIPAL_FIELDS else value


def _normalized_row(row: dict[str, Any], keywords: dict[str, str]) -> dict[str, Any]:
    fields = {field_name(key): value for key, value in row.items() if field_name(key) != "acl"}
    if len(fields) < len(row):
        return row
    return {field: _normalized(field, value, keywords) for field, value in fields.items()}


def _rights(value: Any, keywords: dict[str, str]) -> Any:
    if isinstance(value, str):
        return words.parse_rights(value, keywords)
    if isinstance(value, list):
        return [words.parse_right(right, keywords) if isinstance(right, str) else right for right in value]
    return value
