"""What makes an event malformed under every rule set. Each rule set adds checks of its own."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import msgspec

from ledger.model import names
from ledger.model.entries import MAX_ENTRY_BYTES
from ledger.model.errors import Invalid
from ledger.model.events import (
    EVENT_TYPES,
    AclReplaced,
    Event,
    PermissionGranted,
    PermissionRevoked,
    ResourceCreated,
    is_creation,
    is_temporary,
)

_FIELD_CHECKS: dict[str, Callable[[str, str], None]] = {
    "actor": names.check_actor,
    "id": names.check_name,
    "note": names.check_text,
    "resource": names.check_resource,
    "source": names.check_resource,
    "parent": names.check_resource,
    "kind": names.check_name,
    "name": names.check_name,
    "owner": names.check_owner,
    "principal": names.check_principal,
    "group": names.check_group,
    "member": names.check_member,
}
_CHECKS_BY_TYPE = {
    cls: [(field, check) for field, check in _FIELD_CHECKS.items() if field in cls.__struct_fields__]
    for cls in EVENT_TYPES.values()
}


def validate(event: Event) -> None:
    """Raise `Invalid`, naming the field and the cause, unless the event is well formed."""
    for field, check in _CHECKS_BY_TYPE[type(event)]:
        if (value := getattr(event, field)) is not None:
            check(field, value)
    if event.context:
        for key, text in event.context.items():
            names.check_name("context (a key)", key)
            names.check_text(f"context[{names.quoted(key)}]", text)
    if event.occurred_at is not None:
        in_utc("occurred_at", event.occurred_at)
    if is_temporary(event) and event.expires_at is not None:
        in_utc("expires_at", event.expires_at)
        if event.occurred_at is not None and event.expires_at <= event.occurred_at:
            raise Invalid("must be later than occurred_at", field="expires_at")

    if type(event) is PermissionGranted:
        if not event.allow and not event.deny:
            raise Invalid("a grant names at least one right, in allow or in deny", field="allow")
    elif type(event) is PermissionRevoked:
        if event.rights == ():
            raise Invalid("is empty; leave it out to revoke the whole row", field="rights")
    elif type(event) is AclReplaced:
        _validate_rows(event)
    elif event.if_version is not None and is_creation(event):
        raise Invalid("something that is being created has no version yet", field="if_version")
    elif type(event) is ResourceCreated and event.ownerless and event.owner is not None:
        raise Invalid("cannot be set together with an owner", field="ownerless")


def refuse_huge(events: Sequence[Event], *, numbered: bool) -> None:
    """Refuse an event that is several times too long for an entry, before any time is spent on its parts."""
    for index, event in enumerate(events):
        if (size := len(msgspec.json.encode(event))) > 4 * MAX_ENTRY_BYTES:
            longest = max(
                event.__struct_fields__, key=lambda each: len(msgspec.json.encode(getattr(event, each)))
            )
            cause = f"makes the entry over {size:,} bytes long, and the limit is {MAX_ENTRY_BYTES:,}"
            error = Invalid(cause, field=longest)
            raise error.in_batch("events", index) if numbered else error


def in_utc(field: str, time: datetime) -> datetime:
    """Convert a time to UTC. Raises `Invalid` if it has no zone, or does not fit."""
    if time.tzinfo is None:
        raise Invalid(f"{time.isoformat()} lacks a time zone, such as Z or +01:00", field=field)
    try:
        return time.astimezone(UTC)
    except OverflowError:
        raise Invalid(f"{time.isoformat()} lies outside the years 1 to 9999 in UTC", field=field) from None


def _validate_rows(event: AclReplaced) -> None:
    seen = set()
    for index, row in enumerate(event.acl):
        names.check_principal(f"acl[{index}].principal", row.principal)
        if row.principal in seen:
            raise Invalid(f"{names.quoted(row.principal)} has two rows", field=f"acl[{index}].principal")
        seen.add(row.principal)
