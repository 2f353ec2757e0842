"""What a dump shows of another system, in the ledger's words. None always means "not shown"."""

import re
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field

from msgspec import Struct

from ledger.disk.spill import SpillDict, SpillList
from ledger.importing.diagnostics import SourceLocation
from ledger.model.errors import Invalid
from ledger.model.events import AclReplaced, AclRow
from ledger.model.facts import View
from ledger.model.names import MAX_NAME_BYTES
from ledger.rules.vocabulary import Vocabulary

Rows = Mapping[str, AclRow]


class DumpedResource(Struct, gc=False, array_like=True):
    """A resource, a group or a user."""

    id: str
    kind: str
    location: SourceLocation
    name: str | None = None
    parent: str | None = None
    owner: str | None = None
    inherit: bool | None = None
    rows: Rows | None = None  # The whole ACL, by principal.
    published: bool = False
    predecessor: str | None = None  # The version from which it was drafted.
    must_exist: bool = False  # A user who is to be known, even if nothing else mentions them.
    creator: str | None = None  # Named when it is created, where the rules then give that user a row.


class Members(Struct):
    """All the direct members of a group or a role."""

    location: SourceLocation
    ids: set[str]


@dataclass
class Dump:
    """The resources and the memberships that a dump shows."""

    resources: MutableMapping[str, DumpedResource] = field(default_factory=dict)
    members: dict[str, Members] = field(default_factory=dict)
    # What the ledger has in the places that the dump covers. Pruning deletes those that it does not name.
    covered: SpillList[str] = field(default_factory=lambda: SpillList(str))
    # What no event can bring into its shown state, and so must be deleted and created again.
    remade: set[str] = field(default_factory=set)
    # Where the input shows itself to be only a part, if it does. Then nothing that it lacks is removed.
    partial: SourceLocation | None = None
    is_table: bool = False  # Then nothing in it shows whether it is whole.
    # Whether a resource that it does not name has no rows, and a group that it does not name no members.
    has_every_row: bool = False
    has_every_member: bool = False

    @classmethod
    def of_any_size(cls) -> "Dump":
        """Make one that moves to disk as it grows. A resource that is changed must then be added again."""
        return cls(SpillDict(DumpedResource))

    def add(self, resource: DumpedResource) -> DumpedResource:
        self.resources[resource.id] = resource
        return resource

    def set_member(
        self, ledger: View, location: SourceLocation, group: str, member: str, present: bool
    ) -> None:
        """Add or remove one member, and leave the group's others as the ledger has them."""
        if group not in self.members:
            self.members[group] = Members(location, set(ledger.members(group)))
        ids = self.members[group].ids
        (ids.add if present else ids.discard)(member)


def as_name(text: str | None) -> str | None:
    """Trim a name to what the ledger accepts. It is only for people to read, so that does no harm."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text or "").strip()
    return line.encode(errors="replace")[:MAX_NAME_BYTES].decode(errors="ignore") or None


def usual_kind(vocabulary: Vocabulary) -> str:
    """Return the kind of a new resource whose input names none. Rules with kinds of their own have none."""
    if vocabulary.kinds is not None:
        kinds = ", ".join(vocabulary.kinds)
        raise Invalid(f"a new resource needs one of {kinds}; --map kind:=KIND gives it to all", field="kind")
    return "resource"


def rows_in(ledger: View, id: str) -> dict[str, AclRow]:
    return {principal: AclRow(principal, row.allow, row.deny) for principal, row in ledger.rows(id).items()}


def acl_replacement(actor: str, id: str, rows: Rows) -> AclReplaced:
    """Make the event that gives a resource exactly these rows, in order of principal."""
    return AclReplaced(actor=actor, resource=id, acl=tuple(rows[key] for key in sorted(rows)))


def highest_levels(grants: Iterable[tuple[str, str]], ladder: tuple[str, ...]) -> dict[str, AclRow]:
    """Make rows from pairs of a principal and a level. Of two levels for one principal, the higher counts."""
    best: dict[str, str] = {}
    for principal, level in grants:
        best[principal] = max(level, best.get(principal, level), key=ladder.index)
    return {principal: AclRow(principal, (level,)) for principal, level in best.items()}


def separate_rights(grants: Iterable[tuple[str, set[str], set[str]]]) -> dict[str, AclRow]:
    """Make rows from a principal and what it is allowed and denied. A right that is both is denied."""
    merged: dict[str, tuple[set[str], set[str]]] = {}
    for principal, allow, deny in grants:
        allowed, denied = merged.setdefault(principal, (set(), set()))
        allowed |= allow
        denied |= deny
    return {
        principal: AclRow(principal, tuple(sorted(allow - deny)), tuple(sorted(deny)))
        for principal, (allow, deny) in merged.items()
        if allow or deny
    }
