"""The `history` projection: for each entry its times, what it changed, and the terms that find it.

| Term | The entries that |
|---|---|
| `event TYPE OUTCOME` | have this type and this outcome |
| `outcome OUTCOME` | have this outcome |
| `actor A` | A submitted |
| `resource R` | name R as their `resource`, `group` or `source`, or changed it |
| `below R` | do so for something that lay below R, just before or just after the entry |
| `principal P` | name P in a field other than `actor`, or ended a row or a membership of P |
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, get_args

import msgspec

from ledger.model import events
from ledger.model.entries import Entry, Outcome
from ledger.model.facts import View
from ledger.model.names import is_named_principal
from ledger.model.state import Change, MemberChange, NodeChange, RowChange, VersionChange
from ledger.model.tree import container
from ledger.store.database import Connection
from ledger.wire.history import Difference, Facts
from projections.differences import difference_of
from projections.projection import Projection, copy

RUN_POSITIONS = 200  # A longer array would be compressed, and stored apart from its row.
ENTRY_COLUMNS = ("build", "position", "effective_at", "recorded_at", "refused", "difference")

_COUNT_HOURS = """
    INSERT INTO projections.history_hours AS old (build, hour, applied, flagged, refused)
    SELECT $1, * FROM unnest($2::timestamptz[], $3::bigint[], $4::bigint[], $5::bigint[])
    ON CONFLICT (build, hour) DO UPDATE SET
        applied = old.applied + excluded.applied,
        flagged = old.flagged + excluded.flagged,
        refused = old.refused + excluded.refused
"""


def _fields_among(*names: str) -> dict[type, list[str]]:
    return {
        cls: [name for name in names if name in cls.__struct_fields__] for cls in events.LOGGED_TYPES.values()
    }


_RESOURCE_FIELDS = _fields_among("resource", "group", "source")
_PRINCIPAL_FIELDS = _fields_among("principal", "owner", "member", "group", "user")
_NO_DIFFERENCE = Difference()
_encode = msgspec.json.Encoder().encode


class History(Projection):
    name = "history"
    version = 1
    tables = tuple(f"projections.history_{table}" for table in ("entries", "terms", "hours"))

    def __init__(self, build: int) -> None:
        super().__init__(build)
        self.entries: list[tuple[Any, ...]] = []
        self.terms: defaultdict[str, list[int]] = defaultdict(list)
        self.times: Counter[tuple[datetime, Outcome]] = Counter()

    def apply(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        event, position, terms = entry.event, entry.position, self.terms
        reach = _Reach(entry, changes, view)
        terms[f"event {events.type_of(event)} {entry.outcome}"].append(position)
        terms["outcome " + entry.outcome].append(position)
        terms["actor " + event.actor].append(position)
        for id in reach.resources:
            terms["resource " + id].append(position)
        for id in reach.containers(view):
            terms["below " + id].append(position)
        for id in reach.principals:
            terms["principal " + id].append(position)
        refused = entry.outcome == "refused"
        difference = _NO_DIFFERENCE if refused else reach.difference()
        stored = None if difference == _NO_DIFFERENCE else _encode(difference)
        self.entries.append((self.build, position, entry.effective_at, entry.recorded_at, refused, stored))
        if position > 0:
            self.times[entry.effective_at, entry.outcome] += 1

    async def write(self, connection: Connection) -> None:
        await copy(connection, "history_entries", ENTRY_COLUMNS, self.entries)
        await copy(connection, "history_terms", ("build", "term", "first", "positions"), self._runs())
        if hours := self.hours():
            await connection.execute(
                _COUNT_HOURS, self.build, list(hours), *zip(*hours.values(), strict=True)
            )

    def hours(self) -> dict[datetime, list[int]]:
        """How many were applied, flagged and refused in each hour."""
        hours: dict[datetime, list[int]] = defaultdict(lambda: [0, 0, 0])
        outcomes = get_args(Outcome)
        for (time, outcome), count in self.times.items():
            hour = time.astimezone(UTC).replace(minute=0, second=0, microsecond=0)
            hours[hour][outcomes.index(outcome)] += count
        return hours

    def _runs(self) -> list[tuple[Any, ...]]:
        return [
            (self.build, term, positions[start], positions[start : start + RUN_POSITIONS])
            for term, positions in sorted(self.terms.items())
            for start in range(0, len(positions), RUN_POSITIONS)
        ]


class _Reach:
    """What one entry names and what it changed."""

    __slots__ = ("changed", "membership", "nodes", "places", "principals", "resources", "rows", "subject")

    def __init__(self, entry: Entry, changes: Sequence[Change], view: View) -> None:
        event = entry.event
        named = [getattr(event, field) for field in _RESOURCE_FIELDS[type(event)]]
        self.subject: str | None = named[0] if named else None
        self.principals: set[str] = {getattr(event, field) for field in _PRINCIPAL_FIELDS[type(event)]} - {
            None
        }
        if self.subject is not None and is_named_principal(self.subject):
            self.principals.add(self.subject)
        if isinstance(event, events.AclReplaced):
            self.principals.update(row.principal for row in event.acl)
        self.changed: set[str] = set()
        self.places: list[str | None] = []  # Where things were before, or were meant to go.
        if entry.outcome == "refused":
            self.places.append(getattr(event, "owner" if view.sits_in_owner else "parent", None))
        self.nodes: list[NodeChange] = []  # These three are of the subject alone.
        self.rows: list[RowChange] = []
        self.membership: bool | None = None
        self._read(event, changes, view)
        self.resources = self.changed.union(named)

    def _read(self, event: events.LoggedEvent, changes: Sequence[Change], view: View) -> None:
        subject, changed = self.subject, self.changed
        for change in changes:
            if isinstance(change, VersionChange):
                changed.add(change.id)
            elif isinstance(change, RowChange):
                changed.add(change.resource)
                if change.after is None:
                    self.principals.add(change.principal)
                if change.resource == subject:
                    self.rows.append(change)
            elif isinstance(change, NodeChange):
                if change.before is not None:
                    self.places.append(container(view, change.before))
                elif is_named_principal(change.id) and not (
                    change.id == subject and isinstance(event, events.Creation)
                ):
                    continue  # A principal's first mention is not something that happened to it.
                changed.add(change.id)
                if change.id == subject:
                    self.nodes.append(change)
            elif isinstance(change, MemberChange):
                changed.add(change.group)
                self.principals.update((change.group, change.member))
                if isinstance(event, events.MemberEvent):
                    self.membership = change.after is not None

    def containers(self, view: View) -> set[str]:
        """Everything above the resources, before or after the entry."""
        found: set[str] = set()
        nodes = (view.node(id) for id in self.resources)
        for id in self.places + [container(view, node) for node in nodes if node is not None]:
            while id is not None and id not in found:
                found.add(id)
                node = view.node(id)
                id = None if node is None else container(view, node)
        return found

    def difference(self) -> Difference:
        if self.membership is not None:
            return Difference(
                before=Facts(is_member=not self.membership), after=Facts(is_member=self.membership)
            )
        difference = difference_of(self.nodes, self.rows)
        difference.reached = len(self.changed) - (self.subject in self.changed)
        return difference
