"""What the outputs of iRODS's tools show of a zone, gathered in iRODS's own terms."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from ledger.disk.spill import SpillDict
from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.dump import Members
from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.names import EVERYONE, quoted

# The catalogue's access types by their ids, each with the highest of the ledger's levels that it includes.
ACCESS_TYPES = {
    1000: ("null", None),
    1010: ("execute", None),
    1020: ("read_annotation", None),
    1030: ("read_system_metadata", None),
    1040: ("read_metadata", "read_metadata"),
    1050: ("read_object", "read"),
    1060: ("write_annotation", "read"),
    1070: ("create_metadata", "create_metadata"),
    1080: ("modify_metadata", "modify_metadata"),
    1090: ("delete_metadata", "delete_metadata"),
    1100: ("administer_object", "delete_metadata"),
    1110: ("create_object", "create_object"),
    1120: ("modify_object", "write"),
    1130: ("delete_object", "delete_object"),
    1140: ("create_token", "delete_object"),
    1150: ("delete_token", "delete_object"),
    1160: ("curate", "delete_object"),
    1200: ("own", "own"),
}
SPELLINGS = dict(ACCESS_TYPES.values()) | {"read": "read", "write": "write"}
LEVELS = tuple(dict.fromkeys(filter(None, SPELLINGS.values())))
USER_TYPES = ("rodsuser", "rodsadmin", "groupadmin", "rodsgroup")
SPECIAL_COLLECTION = "a linked or mounted collection leads to data that is not shown"
GROUPADMIN = "a groupadmin can change members, which no check shows"
TICKET = "a ticket gives access that the ledger does not show"

EXACT = {*LEVELS, "null", "read_object", "modify_object"}


class ListedGrant(NamedTuple):
    name: str  # NAME#ZONE
    is_group: bool  # Not every output marks groups, so False says nothing.
    access: str  # A key of `SPELLINGS`.


class ListedObject(Struct, gc=False, array_like=True):
    path: str
    location: SourceLocation
    is_folder: bool
    has_block: bool = False  # Whether what it holds is listed.
    entries: tuple[ListedGrant, ...] | None = None
    inherit: bool | None = None
    is_part: bool = False  # Whether its ACL may have more entries than these.
    is_doubtful: bool = False  # Whether the path may be no real one.


@dataclass
class Catalogue:
    diagnostics: Diagnostics
    objects: SpillDict[ListedObject] = field(default_factory=lambda: SpillDict(ListedObject))
    marked_groups: set[str] = field(default_factory=set)  # The names that an ACL marks as those of groups.
    groups: dict[str, Members | None] = field(default_factory=dict)  # None: its members are not shown.
    user_types: dict[str, tuple[SourceLocation, str]] = field(default_factory=dict)
    partial: SourceLocation | None = None  # Where an output shows that it was cut short.

    def add(self, listed: ListedObject) -> None:
        """Add an object. Of two listings of one path the later counts, as at the terminal."""
        for entry in listed.entries or ():
            if entry.is_group:
                self.marked_groups.add(entry.name)
        earlier = self.objects.setdefault(listed.path, listed)
        if earlier is listed:
            return
        if listed.entries is not None:
            if earlier.entries is not None and _levels(earlier) != _levels(listed):
                self.diagnostics.warn("listed again with another ACL; the last one counts", listed.location)
            earlier.entries = listed.entries
            earlier.location = listed.location
            earlier.is_folder = listed.is_folder
            earlier.is_part = listed.is_part
        earlier.is_doubtful &= listed.is_doubtful
        earlier.has_block |= listed.has_block
        if listed.inherit is not None:
            earlier.inherit = listed.inherit
        self.objects[listed.path] = earlier


def access_type(text: str, field: str) -> str:
    """Read an access type by its id, or by its name in the spelling of any version."""
    name = "_".join(text.lower().split())
    name = next((known for id, (known, _) in ACCESS_TYPES.items() if str(id) == name), name)
    if name not in SPELLINGS:
        raise Invalid(f"{quoted(text)} is not one of {', '.join(SPELLINGS)}", field=field)
    return name


def level_of(access: str, location: SourceLocation, diagnostics: Diagnostics) -> str | None:
    """Give the ledger's level for an access type, or None if it allows nothing that the ledger knows."""
    if access not in EXACT:
        diagnostics.warn(
            "took an access type with no level here as the level below it", location, detail=access
        )
    return SPELLINGS[access]


def principal_of(name: str, ledger: View, is_group: bool = False) -> str:
    """Give the principal of NAME#ZONE. Users and groups share their names, so one sign of a group will do."""
    if is_group or name.startswith("public#") or ledger.node(f"group:{name}") is not None:
        return f"group:{name}"
    return EVERYONE if is_anonymous(name) else f"user:{name}"


def is_anonymous(name: str) -> bool:
    """Tell whether this is the user as whom iRODS lets anyone in, with no password."""
    return name.removeprefix("user:").partition("#")[0] == "anonymous"


def with_zone(name: str, zone: str) -> str:
    return name if "#" in name or not zone else f"{name}#{zone}"


def tidy_path(path: str) -> str:
    return re.sub("/+", "/", path).rstrip("/") or "/"


def full_path(collection: str, name: str | None, field: str) -> str:
    """Join a collection and the name of a data object in it, if there is one."""
    if not collection.startswith("/"):
        raise Invalid(f"expected a path that starts with /, got {quoted(collection)}", field=field)
    if name and "/" in name:
        raise Invalid(f"{quoted(name)} is no name of a data object, since it holds a /", field=field)
    return tidy_path(f"{collection}/{name or ''}")


def _levels(listed: ListedObject) -> set[tuple[str, str | None]]:
    return {(entry.name, SPELLINGS[entry.access]) for entry in listed.entries or ()}
