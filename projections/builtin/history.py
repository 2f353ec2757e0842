"""The `history` projection: for each entry its times, what it changed, and the terms that find it.

| Term | The entries that |
|---|---|
| `event TYPE OUTCOME` | have this type and this outcome |
| `outcome OUTCOME` | have this outcome |
| `actor A` | A submitted |
| `resource R` | name R as their `resource`, `group` or `source`, or changed it |
| `below R` | do so for something that lay below R, just before or just after the entry |
| `principal P` | name P in a field other than `actor`, or ended a row or a membership of P |

A `resource` term may be stored in its entries' own rows instead: see packing.py.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any, TypeAlias

import msgspec
from msgspec import Struct

from ledger.model import events
from ledger.model.changes import Change, MemberChange, NodeChange, RowChange, VersionChange
from ledger.model.entries import Entry, changes_state, is_bookkeeping
from ledger.model.facts import View
from ledger.model.names import is_named_principal
from ledger.model.tree import container, lineage
from ledger.store.database import Connection
from ledger.wire.history import Difference, Facts
from projections.builtin import packing
from projections.builtin.differences import difference_of
from projections.engine.projection import Projection, copy, in_pieces

RUN_POSITIONS = 200  # A longer array would be compressed, and stored apart from its row.
BATCH_POSITIONS = 500_000  # An entry adds one for each level above it, so a deep tree fills a batch early.
ENTRY_COLUMNS = ("build", "position", "effective_at", "recorded_at", "refused", "difference")

# These two take JSON, because asyncpg is several times slower at encoding arrays.
_ADD_RUNS = """
    INSERT INTO projections.history_terms (build, term, first, positions)
    SELECT $1, term, positions[1], positions FROM json_to_recordset($2) AS run (term text, positions bigint[])
"""
_COUNT_HOURS = """
    INSERT INTO projections.history_hours AS old (build, hour, applied, flagged, refused)
    SELECT $1, to_timestamp(hour * 3600), applied, flagged, refused
    FROM json_to_recordset($2) AS new (hour bigint, applied bigint, flagged bigint, refused bigint)
    ON CONFLICT (build, hour) DO UPDATE SET
        applied = old.applied + excluded.applied,
        flagged = old.flagged + excluded.flagged,
        refused = old.refused + excluded.refused
"""


class _Run(Struct, gc=False):
    term: str
    positions: str  # As an array's literal, which PostgreSQL reads faster than a JSON array.


# The positions below one container, and the same for the next one up.
_Ancestry: TypeAlias = "tuple[list[int], _Ancestry | None]"


def _fields_among(cls: type[Struct], *names: str) -> list[str]:
    return [name for name in names if name in cls.__struct_fields__]


def hour_of(time: datetime) -> int:
    """The number of whole hours since 1970."""
    return int(time.timestamp() // 3600)


# For each type of event, the fields that name a resource, its subject first, and those that name a principal.
_FIELDS = {
    cls: (
        _fields_among(cls, "resource", "group", "source"),
        _fields_among(cls, "principal", "owner", "member", "group", "user"),
    )
    for cls in events.LOGGED_TYPES.values()
}
_JOINED, _LEFT = (
    Difference(before=Facts(is_member=not now), after=Facts(is_member=now)) for now in (True, False)
)
_GOT_ANOTHER_DEADLINE = Difference(before=Facts(is_member=True), after=Facts(is_member=True))
_encode = msgspec.json.Encoder().encode


class HistoryProjection(Projection):
    """Writes each entry's times and difference, the search terms, and the hourly counts."""

    name = "history"
    version = 1
    tables = tuple(f"projections.history_{table}" for table in ("entries", "terms", "hours"))

    def __init__(self, build: int) -> None:
        super().__init__(build)
        self.entries: list[tuple[Any, ...]] = []
        self.events: defaultdict[tuple[type[Struct], str], list[int]] = defaultdict(list)
        self.actors: defaultdict[str, list[int]] = defaultdict(list)
        self.principals: defaultdict[str, list[int]] = defaultdict(list)
        self.resources: defaultdict[str, list[int]] = defaultdict(list)
        self.below: defaultdict[str, list[int]] = defaultdict(list)
        self.times: list[tuple[datetime, str]] = []
        self._ancestries: dict[str, _Ancestry] = {}
        self._below_count = 0

    def apply(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        event, position, outcome = entry.event, entry.position, entry.outcome
        footprint = Footprint(entry, changes, view)
        self.events[type(event), outcome].append(position)
        self.actors[event.actor].append(position)
        for id in footprint.principals:
            self.principals[id].append(position)
        for id in footprint.resources:
            self.resources[id].append(position)
        if footprint.reshaped:
            self._ancestries.clear()
        self._add_below(footprint.containers, position, view)
        stored = None if footprint.difference is None else _encode(footprint.difference)
        self.entries.append(
            (self.build, position, entry.effective_at, entry.recorded_at, not changes_state(entry), stored)
        )
        if position > 0 and not is_bookkeeping(event):
            self.times.append((entry.effective_at, outcome))

    async def write(self, connection: Connection) -> None:
        resources: Mapping[str, list[int]] = self.resources
        if await packing.may_pack(connection):
            entries, resources = packing.pack_entries(self.entries, resources)
            await copy(connection, "history_entries", (*ENTRY_COLUMNS, "same_as", "resource"), entries)
        else:
            await copy(connection, "history_entries", ENTRY_COLUMNS, self.entries)
        runs = [
            _Run(term, "{" + _encode(positions[start : start + RUN_POSITIONS]).decode()[1:-1] + "}")
            for term, positions in self.terms(resources)
            for start in range(0, len(positions), RUN_POSITIONS)
        ]
        for piece in in_pieces(runs):
            await connection.execute(_ADD_RUNS, self.build, _encode(piece).decode())
        hours = [{"hour": hour, **counts} for hour, counts in self.hours().items()]
        await connection.execute(_COUNT_HOURS, self.build, _encode(hours).decode())

    def terms(self, resources: Mapping[str, list[int]]) -> Iterator[tuple[str, list[int]]]:
        """Yield each term of the batch, with its positions in order. The `resource` terms are the given."""
        outcomes = defaultdict[str, list[int]](list)
        for (cls, outcome), positions in self.events.items():
            outcomes[outcome] += positions
            yield f"event {cls.__struct_config__.tag} {outcome}", positions
        yield from ((f"outcome {outcome}", sorted(positions)) for outcome, positions in outcomes.items())
        by_prefix = {
            "actor": self.actors,
            "principal": self.principals,
            "resource": resources,
            "below": self.below,
        }
        for prefix, found in by_prefix.items():
            yield from ((f"{prefix} {id}", positions) for id, positions in found.items())

    def hours(self) -> dict[int, dict[str, int]]:
        """Count the batch's entries by hour and outcome."""
        hours = defaultdict[int, dict[str, int]](lambda: {"applied": 0, "flagged": 0, "refused": 0})
        for (time, outcome), same in groupby(self.times):  # The entries of one commit share their time.
            hours[hour_of(time)][outcome] += len(list(same))
        return hours

    def _add_below(self, containers: Iterable[str | None], position: int, view: View) -> None:
        for container_id in containers:
            ancestry = (
                None
                if container_id is None
                else self._ancestries.get(container_id) or self._ancestry(container_id, view)
            )
            while ancestry is not None:
                positions, ancestry = ancestry
                if positions and positions[-1] == position:
                    break  # It was reached from another container.
                positions.append(position)
                self._below_count += 1
        self.is_full = self._below_count > BATCH_POSITIONS

    def _ancestry(self, container_id: str, view: View) -> _Ancestry:
        new = []
        ancestry = None
        for node in lineage(view, container_id):
            if (ancestry := self._ancestries.get(node.id)) is not None:
                break
            new.append(node.id)
        for id in reversed(new):
            ancestry = self._ancestries[id] = self.below[id], ancestry
        return ancestry or (self.below[container_id], None)


class Footprint:
    """What one entry names and what it changed.

    `containers` are where things are, were before, or were meant to go. `reshaped` is whether anything
    moved or went.
    """

    __slots__ = ("containers", "difference", "principals", "reshaped", "resources")

    def __init__(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        event = entry.event
        self.resources: set[str] = set()
        self.principals: set[str] = set()
        self.containers: set[str | None] = set()
        self.reshaped = False
        self.difference: Difference | None = None
        resource_fields, principal_fields = _FIELDS[type(event)]
        subject = getattr(event, resource_fields[0]) if resource_fields else None
        if entry.outcome == "refused":
            self.containers.add(getattr(event, "owner" if view.sits_in_owner else "parent", None))
        else:
            self._read(event, subject, changes, view)
        for field in resource_fields:
            self.resources.add(getattr(event, field))
        for field in principal_fields:
            if (principal := getattr(event, field)) is not None:
                self.principals.add(principal)
        if subject is not None and is_named_principal(subject):
            self.principals.add(subject)
        if type(event) is events.AclReplaced:
            self.principals.update(row.principal for row in event.acl)
        for id in self.resources:
            if (node := view.node(id)) is not None:
                self.containers.add(container(view, node))

    def reaches(self, top: str, view: View) -> bool:
        """Whether the entry belongs to the history of this resource, or of what lies below it."""
        above = (node.id for id in self.containers if id is not None for node in lineage(view, id))
        return top in self.resources or top in self.containers or top in above

    def _read(
        self, event: events.LoggedEvent, subject: str | None, changes: Sequence[Change], view: View
    ) -> None:
        changed = self.resources
        nodes: list[NodeChange] = []
        rows: list[RowChange] = []
        for change in changes:
            if type(change) is VersionChange:
                changed.add(change.id)
            elif type(change) is RowChange:
                changed.add(change.resource)
                if change.after is None:
                    self.principals.add(change.principal)
                if change.resource == subject:
                    rows.append(change)
            elif type(change) is NodeChange:
                if self._read_node(change, events.is_creation(event) and change.id == subject, view):
                    changed.add(change.id)
                    if change.id == subject:
                        nodes.append(change)
            elif type(change) is MemberChange:
                changed.add(change.group)
                self.principals.update((change.group, change.member))
                if events.is_member_event(event) or type(event) is events.MemberExpired:
                    joined = _JOINED if change.before is None else _GOT_ANOTHER_DEADLINE
                    self.difference = _LEFT if change.after is None else joined
                    return
        reached = len(changed) - (subject in changed)
        if nodes or rows or reached:
            self.difference = difference_of(nodes, rows)
            self.difference.reached = reached

    def _read_node(self, change: NodeChange, creates_it: bool, view: View) -> bool:
        """Whether this happened to the node. A principal's first mention did not."""
        if change.before is None:
            return creates_it or not is_named_principal(change.id)
        container_id = container(view, change.before)
        self.containers.add(container_id)
        if change.after is None or container(view, change.after) != container_id:
            self.reshaped = True
        return True
