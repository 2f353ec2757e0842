"""An ACL that is too long for one entry, as several events."""

from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from ledger.importing.context import derived_id
from ledger.model.entries import MAX_ENTRY_BYTES
from ledger.model.events import AclReplaced, Event, PermissionGranted
from ledger.model.names import is_user

MAX_EVENT_BYTES = MAX_ENTRY_BYTES - 9000  # The rest is for the entry's own fields.

_encode = msgspec.json.encode


def split_long_acl(event: Event) -> Iterator[Event]:
    """Yield the event with the rows that fit, and then a grant for each of the others."""
    if type(event) is not AclReplaced or _fits(event):
        yield event
        return
    # First come the rows through which the actor may hold the right to go on.
    rows = sorted(event.acl, key=lambda row: (row.principal != event.actor, is_user(row.principal)))
    room = MAX_EVENT_BYTES - len(_encode(replace(event, acl=())))
    kept = 0
    for row in rows:
        room -= len(_encode(row)) + 1
        if room < 0:
            break
        kept += 1
    yield replace(event, acl=tuple(rows[:kept]))
    for row in rows[kept:]:
        if row.allow or row.deny:
            yield PermissionGranted(
                id=event.id and derived_id(event.id, row.principal),
                actor=event.actor,
                occurred_at=event.occurred_at,
                note=event.note,
                context=event.context,
                resource=event.resource,
                recursive=event.recursive,
                **msgspec.structs.asdict(row),
            )


def _fits(event: Event) -> bool:
    try:
        return len(_encode(event)) <= MAX_EVENT_BYTES
    except UnicodeEncodeError:
        return True  # It goes on whole, to the validation that will name the field.
