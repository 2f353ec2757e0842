"""What a row of a hand-kept sheet leaves to be understood: prefixes, shared columns, and its resource."""

from collections.abc import Container, Iterator
from typing import Any

from ledger.importing.context import ImportContext, ParsedEvent, derived_id
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.dump import usual_kind
from ledger.importing.input import words
from ledger.model import events
from ledger.model.names import SYSTEM, is_named_principal

_NEED_A_RESOURCE = (events.PermissionGranted, events.PermissionRevoked, events.AclReplaced)


def complete(
    row: dict[str, Any], groups: Container[str], context: ImportContext, location: SourceLocation
) -> None:
    """Make a row's cells those of its event. `groups` are those that the sheet names."""
    type = words.parse_type(row.get("type", ""))
    if type.startswith("permission.") and "group" in row and "principal" not in row:
        row["principal"] = words.with_prefix("group", row.pop("group"))
    elif type.startswith("member."):
        _move(row, "principal", "member")
    if type != "resource.created" and row.get("kind") == context.mapping.defaults.get("kind"):
        row.pop("kind", None)  # It is there for the resources that are missing.
    if type == "permission.granted":
        _move(row, "rights", "allow")
    elif type == "permission.revoked":
        _move(row, "allow", "rights")
        if context.rules is not None and context.rules.vocabulary.rights.ladder and context.mapping:
            row.pop("rights", None)  # A row holds one level, and a revoke removes it.
    for field in words.PRINCIPAL_FIELDS:
        if field not in row or not words.is_bare(row[field]):
            continue
        if field in ("actor", "group"):
            row[field] = words.with_prefix(field, row[field])
        else:
            context.read_ledger()
            row[field] = words.user_or_group(
                row[field], groups, context.ledger, context.diagnostics, location
            )


def missing_resource(parsed: ParsedEvent, context: ImportContext) -> Iterator[ParsedEvent]:
    """Yield the creation of the resource whose ACL a row changes, if there is no such resource."""
    event = parsed.event
    if not isinstance(event, _NEED_A_RESOURCE) or is_named_principal(event.resource):
        return
    if context.rules is None or context.ledger.node(event.resource) is not None:
        return
    with located(parsed.location):
        kind = context.mapping.defaults.get("kind") or usual_kind(context.rules.vocabulary)
    context.diagnostics.warn("created a resource that no row creates", parsed.location)
    creation = events.ResourceCreated(
        actor=SYSTEM,
        id=derived_id("missing", event.id),
        occurred_at=event.occurred_at,
        note="created on import, since a row names it",
        resource=event.resource,
        kind=kind,
    )
    yield ParsedEvent(parsed.location, creation)


def _move(row: dict[str, Any], column: str, field: str) -> None:
    if column in row and field not in row:
        row[field] = row.pop(column)
