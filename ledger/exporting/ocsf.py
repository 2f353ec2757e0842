"""History as OCSF 1.8.0 events, for a SIEM.

Each entry is one event, so that `metadata.sequence` is gapless. Every field of the entry is also
under `unmapped`, since OCSF has no place for some (a denial, a recursive change).
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from ledger.exporting.row_changes import row_difference
from ledger.exporting.times import happened_at
from ledger.model.events import Mode
from ledger.model.names import is_group, is_user
from ledger.wire.history import Item

VERSION = "1.8.0"

_Fields = dict[str, Any]

_ENTITY = 3004
_USER_ACCESS = 3005
_GROUP = 3006
_CLASS_NAMES = {
    _ENTITY: "Entity Management",
    _USER_ACCESS: "User Access Management",
    _GROUP: "Group Management",
}
_ASSIGN = (1, "Assign Privileges")
_REVOKE = (2, "Revoke Privileges")
_NO_CHANGE = (99, "No Change")  # 99 is Other, which takes a name of the product's own.
_CREATE = (1, "Create")
_UPDATE = (3, "Update")
_DELETE = (4, "Delete")
_ENTITY_ACTIVITIES = {
    **dict.fromkeys(("resource.created", "resource.copied", "draft.created"), _CREATE),
    **dict.fromkeys(("ledger.created", "token.issued", "right.added"), _CREATE),
    **dict.fromkeys(("resource.deleted", "token.revoked"), _DELETE),
    "resource.moved": (5, "Move"),
    "resource.published": (10, "Activate"),
}
_SEVERITIES = {"applied": (1, "Informational"), "refused": (2, "Low"), "flagged": (3, "Medium")}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def as_ocsf(ledger: str, item: Item, mode: Mode = "enforce", levels: Sequence[str] = ()) -> _Fields:
    """Turn an item of a ledger's history into an OCSF event.

    `levels` are the rights, from the lowest, if a row holds just one.
    """
    class_uid, (activity_id, activity_name), fields = _classified(item, levels)
    if not item.changed:
        activity_id, activity_name = _NO_CHANGE
    severity_id, severity = _SEVERITIES[item.outcome]
    status_id, status = (2, "Failure") if item.outcome == "refused" else (1, "Success")
    event = {
        "category_uid": 3,
        "category_name": "Identity & Access Management",
        "class_uid": class_uid,
        "class_name": _CLASS_NAMES[class_uid],
        "activity_id": activity_id,
        "activity_name": activity_name,
        "type_uid": class_uid * 100 + activity_id,
        "time": _milliseconds(happened_at(item, mode)),
        "severity_id": severity_id,
        "severity": severity,
        "status_id": status_id,
        "status": status,
        "status_code": item.reason,
        "status_detail": item.detail,
        "message": item.note,
        "actor": {"user": _identity(item.actor), "app_name": item.client},
        **fields,
        "metadata": {
            "version": VERSION,
            "product": {"name": "acl-ledger", "vendor_name": "acl-ledger"},
            "uid": f"{ledger}/{item.position}",
            "log_name": ledger,
            "sequence": item.position,
            "event_code": item.type,
            "logged_time": _milliseconds(item.recorded_at),
        },
        "unmapped": msgspec.to_builtins(item),
    }
    return {field: value for field, value in event.items() if value is not None}


def _classified(item: Item, levels: Sequence[str]) -> tuple[int, tuple[int, str], _Fields]:
    """The class, the activity, and the fields that the class asks for."""
    if item.grant is not None and item.before is None and not item.reached:  # An end that found nothing left.
        return _ENTITY, _UPDATE, {"entity": {"uid": item.resource or item.group}}
    if item.review is not None:
        review = {"uid": f"review {item.review}", "type": "review"}
        return _ENTITY, _CREATE if item.type == "review.opened" else _UPDATE, {"entity": review}
    if item.type in ("names.set", "names.erased"):
        entity = {"uid": item.principal, "type": "names"}
        return _ENTITY, _UPDATE if item.type == "names.set" else _DELETE, {"entity": entity}
    if item.principal is not None:
        activity, privileges = _privileges(item, item.principal, levels)
        fields = {"privileges": privileges}
        resource = {"uid": item.resource}
        if is_user(item.principal):
            return (
                _USER_ACCESS,
                activity,
                fields | {"user": _identity(item.principal), "resources": [resource]},
            )
        return _GROUP, activity, fields | {"group": _identity(item.principal), "resource": resource}
    if item.group is not None and item.member is not None:
        added = item.type == "member.added"
        group = {"group": _identity(item.group)}
        if is_user(item.member):
            return (
                _GROUP,
                (3, "Add User") if added else (4, "Remove User"),
                group | {"user": _identity(item.member)},
            )
        activity = (7, "Add Subgroup") if added else (8, "Remove Subgroup")
        return _GROUP, activity, group | {"subgroup": _identity(item.member)}
    activity = _ENTITY_ACTIVITIES.get(item.type, _UPDATE)
    if item.resource is not None and is_group(item.resource) and activity in (_CREATE, _DELETE):
        return (
            _GROUP,
            (6, "Create") if activity == _CREATE else (5, "Delete"),
            {"group": _identity(item.resource)},
        )
    uid = item.resource or item.token_id or item.name or item.right or item.type
    entity = {"uid": uid, "name": item.name, "type": item.kind}
    return _ENTITY, activity, {"entity": {field: value for field, value in entity.items() if value}}


def _privileges(item: Item, principal: str, levels: Sequence[str]) -> tuple[tuple[int, str], list[str]]:
    """Whether a grant or a revoke gave or took, and which rights. One that did both counts as a gain.

    Where the row's change is not known, as for a refusal, the event is taken at its word.
    """
    row = row_difference(item, principal)
    is_lowered = (
        levels and row.allowed and row.taken and levels.index(row.allowed[0]) < levels.index(row.taken[0])
    )
    if (gained := row.allowed + row.lifted) and not is_lowered:
        return _ASSIGN, list(dict.fromkeys(gained))
    if lost := row.taken + row.denied:
        return _REVOKE, list(dict.fromkeys(lost))
    return (_ASSIGN, list(item.allow)) if item.allow else (_REVOKE, list(item.deny or item.rights or ()))


def _identity(principal: str) -> dict[str, str]:
    return {"uid": principal, "name": principal.partition(":")[2] or principal}


def _milliseconds(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(milliseconds=1)
