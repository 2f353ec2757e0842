"""What sets this product's own exports apart from other files of events."""

from collections.abc import Iterable, Iterator
from typing import Any

from ledger.disk.spill import SpillList, spill_sorted
from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.input.dates import parse_date
from ledger.model.decoding import convert
from ledger.model.events import EVENT_TYPES, LOGGED_TYPES, RightAdded
from ledger.model.names import SYSTEM, quoted

Record = tuple[SourceLocation, dict[str, Any]]

SIGNS = {"position", "recorded_at", "outcome"}


def is_exported(fields: dict[str, Any]) -> bool:
    return fields.keys() >= SIGNS


def was_refused(fields: dict[str, Any]) -> bool:
    """Whether an entry took no effect. Its verdict in order of time outranks that on arrival."""
    restated = fields.get("restated")
    return (restated if isinstance(restated, dict) else fields).get("outcome") == "refused"


def as_it_happened(records: SpillList[Record], context: ImportContext) -> Iterable[Record]:
    """Leave out the entries that only a service logs, and put a restated history in order of time."""
    if not any(is_exported(fields) for _, fields in records):
        return records
    kept = SpillList[Record](Record, _without_own_entries(records, context))
    if not all(is_exported(fields) for _, fields in records):
        return kept
    if not any(fields.get("restated") or fields.get("type") == "ledger.restated" for _, fields in records):
        return kept
    return spill_sorted(Record, map(_with_time_that_counted, kept), _place_in_time)


def _with_time_that_counted(record: Record) -> Record:
    """Date an entry that was not late by the log. Its own time may have been in the future."""
    location, fields = record
    if str(fields.get("late")).lower() == "true":
        return record
    return location, fields | {"occurred_at": fields.get("effective_at")}


def _place_in_time(record: Record) -> tuple[Any, int]:
    location, fields = record
    with located(location):
        position = convert(fields["position"], int, "position", from_text=True)
        return parse_date("occurred_at", str(fields.get("occurred_at"))), position


def _without_own_entries(records: Iterable[Record], context: ImportContext) -> Iterator[Record]:
    for location, fields in records:
        type = str(fields.get("type"))
        if not is_exported(fields) or type not in LOGGED_TYPES or type in EVENT_TYPES:
            yield location, fields
        elif type == "right.added" and context.rules is not None and context.occurrences is None:
            with located(location):
                _add_right(fields, context, location)
        elif not type.endswith(".expired"):  # The ledger will log its own ends.
            context.diagnostics.warn(f"skipped {type}, which only a service logs", location)


def _add_right(fields: dict[str, Any], context: ImportContext, location: SourceLocation) -> None:
    lists = {name: fields.get(name) or [] for name in ("implies", "implied_by")}
    lists = {name: value.split() if isinstance(value, str) else value for name, value in lists.items()}
    added = convert({"actor": SYSTEM, "right": fields.get("right"), **lists}, RightAdded)
    if added.right not in (*context.keywords, *(each.right for each in context.added_rights)):
        context.added_rights.append(added)
        context.diagnostics.warn(f"the ledger gains the right {quoted(added.right)}", location)
