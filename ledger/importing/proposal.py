"""Guessing the `--map` flags for a table with headings of its own. A guess is only ever shown, never used."""

import shlex
from collections.abc import Collection, Iterator
from itertools import islice

from ledger.exporting.columns import EVENT_FIELDS
from ledger.importing.context import ImportContext
from ledger.importing.input import words
from ledger.importing.input.mapping import SKIPPED, field_name, value_key
from ledger.importing.input.tables import find_header, records
from ledger.importing.input.text import Document
from ledger.importing.sources import exports
from ledger.model.errors import Invalid
from ledger.model.events import LOGGED_TYPES

_SAMPLED_ROWS = 10_000
_MAX_VALUES = 12

# For each field, the headings that may stand for it, the likeliest first.
_HEADINGS = {
    "occurred_at": "date when time timestamp datetime date_time changed_at changed_on day",
    "resource": "folder path file document object asset project share repository repo item target directory",
    "principal": "user username grantee subject person employee email login account user_or_group who",
    "actor": "changed_by granted_by done_by by author admin approver approved_by who",
    "rights": "permission permissions right access access_level level privilege role codename action",
    "group": "team group role",
    "note": "notes comment comments reason remarks why",
    "parent": "parent parent_folder",
    "kind": "resource_type object_type type",
    "owner": "owner owned_by",
    "member": "member members",
    "expires_at": "expires expiry expiry_date expires_on expiration expiration_date valid_until until",
}
_TYPES = {
    "permission.granted": "grant granted add added give given gave allow allowed share shared +",
    "permission.revoked": "revoke revoked remove removed withdraw withdrawn unshare unshared -",
    "resource.created": "create created",
    "member.added": "join joined",
    "member.removed": "leave left",
}
_MEMBER_TYPES = {"permission.granted": "member.added", "permission.revoked": "member.removed"}
_RIGHTS = {
    "read": "r ro view viewer reader read_only readonly",
    "write": "w rw edit editor writer modify change read/write read_write",
    "manage": "admin manager owner full full_control full_access",
}
_TYPE_BY_WORD = {word: type for type, listed in _TYPES.items() for word in listed.split()}
_RIGHT_BY_WORD = {word: right for right, listed in _RIGHTS.items() for word in listed.split()}
_SUFFIXES = ("", "_id", "_name")
_KNOWN_HEADINGS = {
    word + suffix for word in (*EVENT_FIELDS, *" ".join(_HEADINGS.values()).split()) for suffix in _SUFFIXES
}


def looks_like_table(document: Document, context: ImportContext) -> bool:
    return find_header(document, _KNOWN_HEADINGS, context.mapping) is not None


def propose(document: Document, context: ImportContext) -> str | None:
    """Say what the table seems to be, and which flags would read it. None if no flag would help."""
    columns = _columns(document, context)
    given = {heading: context.mapping.field_of(heading) for heading in columns}
    if exports.is_exported(columns):
        return None
    fields = _guess_fields(given, columns)
    present = {*fields.values(), *context.mapping.defaults}
    if "resource" not in present and "group" not in present:
        return None
    holds_changes = "type" in present
    if not holds_changes:
        fields |= {heading: "" for heading, field in fields.items() if field in ("occurred_at", "actor")}
    pairs = [
        f"{heading}={field}" for heading, field in fields.items() if (field or SKIPPED) != given[heading]
    ]
    for heading, field in fields.items():
        mapped = context.mapping.values.get(field, {})
        values = [value for value in columns[heading] if value not in mapped]
        pairs += islice(_value_pairs(field, values, present, context), _MAX_VALUES)
    if holds_changes and "actor" not in present:
        pairs.append("actor:=system")
    if all(pair.endswith("=TYPE") for pair in pairs):
        return None
    flags = [f"--map {shlex.quote(pair)}" for pair in pairs]
    if holds_changes and "resource" in present and "kind" not in present and not context.create_missing:
        flags.append("--create-missing")
    sort = "a sheet of changes" if holds_changes else "a table of present permissions"
    advice = f"{document.file.name} looks like {sort}. If this guess is right, add it to the command:"
    return f"{advice}\n  {' '.join(flags)}"


def _columns(document: Document, context: ImportContext) -> dict[str, list[str]]:
    """Return each heading, with the distinct values in the first rows below it."""
    layout = find_header(document, _KNOWN_HEADINGS, context.mapping)
    if layout is None:
        return {}
    try:
        header, *rows = (cells for _, cells in islice(records(document, *layout), _SAMPLED_ROWS))
    except Invalid:
        return {}
    return {
        heading.strip(): sorted({value_key(row[index]) for row in rows if index < len(row)} - {""})
        for index, heading in enumerate(header)
        if heading.strip()
    }


def _guess_fields(given: dict[str, str], columns: dict[str, list[str]]) -> dict[str, str]:
    """Give a field to each heading that has one, or that resembles one. They stay in the table's order."""
    verbs = [heading for heading, values in columns.items() if _are_changes(values)]
    fields = {heading: field for heading, field in given.items() if field in EVENT_FIELDS and field != "type"}
    if verbs:
        fields[next((heading for heading in verbs if given[heading] == "type"), verbs[0])] = "type"
    elif "actor" in fields.values():
        fields |= {heading: field for heading, field in given.items() if field == "type"}
    for field, listed in _HEADINGS.items():
        if field in fields.values() or (field == "rights" and "allow" in fields.values()):
            continue
        if field == "rights" and "resource" not in fields.values():
            continue
        free = {field_name(heading): heading for heading in given if heading not in fields}
        names = (word + suffix for word in (field, *listed.split()) for suffix in _SUFFIXES)
        heading = next((free[name] for name in names if name in free and given[free[name]] != SKIPPED), None)
        if heading is not None:
            fields[heading] = field
    if "resource" not in fields.values():
        fields |= {heading: "member" for heading, field in fields.items() if field == "principal"}
    return {heading: fields[heading] for heading in given if heading in fields}


def _are_changes(values: Collection[str]) -> bool:
    known = sum(value in _TYPE_BY_WORD or words.parse_type(value) in LOGGED_TYPES for value in values)
    return known > 0 and known * 2 >= len(values)


def _value_pairs(field: str, values: list[str], present: set[str], context: ImportContext) -> Iterator[str]:
    keywords = words.keywords_of(context.keywords)
    for value in values:
        if field == "type" and words.parse_type(value) not in LOGGED_TYPES:
            type = _TYPE_BY_WORD.get(value, "TYPE")
            yield f"type:{value}={type if 'resource' in present else _MEMBER_TYPES.get(type, type)}"
        elif field in ("rights", "allow", "deny") and not {*words.parse_rights(value, keywords)} <= {
            *keywords
        }:
            right = _RIGHT_BY_WORD.get(field_name(value))
            if right in keywords:
                yield f"{field}:{value}={right}"
