"""A system's audit log as events, whether it comes before a dump, after one or with one.

A `record` ledger judges events in order of time. So what an entry rests on is logged just before it, as
inferred, unless the ledger knew it by then. A subclass reads one system's entries.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace as with_fields
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent, derived_id, repeat_of
from ledger.importing.diagnostics import THE_LEDGER, BadInput, Diagnostics, SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource
from ledger.importing.input.dates import parse_date
from ledger.importing.long_acls import split_long_acl
from ledger.importing.merging.dump_precedence import DumpRestorer, around_older_dump, self_contained
from ledger.importing.merging.inference import MOMENT, inferred
from ledger.importing.merging.provenance_index import ANYTHING
from ledger.model import events
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.names import SYSTEM, is_named_principal, quoted
from ledger.model.tree import closure


class FeedEntry(NamedTuple):
    location: SourceLocation
    key: str  # The same in every copy of the entry.
    time: datetime
    events: Callable[[], list[Event]]  # It is called in its turn, since it may read the ledger.


class SystemLog(ABC):
    """The entries of one import, and the dump that may have come with them."""

    note: str

    def __init__(self, context: ImportContext) -> None:
        self.context = context
        self.ledger = context.ledger
        self.provenance = context.provenance
        self.entries: list[FeedEntry] = []
        self.has_log = False
        self.has_dump = True
        # What these entries change, as `ProvenanceIndex` names it. A later value says nothing of the earlier.
        self.changed: set[tuple[str, str]] = set()
        self.created_at: dict[str, datetime] = {}  # What these entries create.
        self.location = THE_LEDGER
        self.dump = Dump()  # As it will be read, for what it tells of the time before it.
        self.later_groups: dict[str, set[str]] = {}  # By member, as the dump or a later entry shows them.

    @abstractmethod
    def read_dump(self, context: ImportContext) -> Dump:
        """Read the dump against the ledger as it is now."""

    @abstractmethod
    def stand_in(self, id: str, later: DumpedResource | None) -> Iterator[Event]:
        """Create a resource whose creation the log lacks. `later` is how a later dump shows it."""

    @abstractmethod
    def groups_behind(self, event: Event, time: datetime) -> Collection[str]:
        """The groups and roles through which an actor could have had the right to this event."""

    @abstractmethod
    def entitle(self, event: Event, time: datetime) -> Iterator[Event]:
        """Give the actor the right that the system found, where the ledger could not have known of it."""

    def events(self, reconcile: Callable[[Dump], Iterator[ParsedEvent]]) -> Iterator[ParsedEvent]:
        """Yield the entries older than the dump, then what differs from the dump, then the other entries."""
        context = self.context
        self._check_options()
        if self.has_dump and (self.entries or self.provenance.flagged):
            self._look_ahead()
            yield from self._clear_flags()
        entries = sorted(self.entries, key=lambda entry: entry.time)
        older = [entry for entry in entries if context.taken_at is None or entry.time <= context.taken_at]
        yield from self._log(older)
        if self.has_dump:
            # Where no log has left stand-ins, an old dump is simply compared with the state at its time.
            is_rewound = not (self.has_log or self.provenance.stand_ins) and context.settle()
            dump = self.read_dump(context)
            if dump.resources or dump.members or not self.has_log:
                differences = self_contained(dump, reconcile(dump))
                yield from differences if is_rewound else around_older_dump(dump, differences, context)
        yield from self._log(entries[len(older) :])

    def take_in(self, event: Event) -> None:  # noqa: B027
        """Learn of each event of the log, or inferred for it, in its turn."""

    def warn(self, what: str, name: str | None = None, count: int = 1) -> None:
        self.context.diagnostics.warn(what, self.location, count, name and quoted(name))

    def later(self, id: str, time: datetime) -> DumpedResource | None:
        """The resource as it is shown later, but in the nearest place that had been created by this time."""
        item = self._shown(id)
        passed = {id}
        while item and item.parent and self.created_at.get(item.parent, time) > time:
            above = None if item.parent in passed else self._shown(item.parent)
            passed.add(item.parent)
            item = replace(item, parent=above.parent if above else None)
        return item

    def _shown(self, id: str) -> DumpedResource | None:
        """The resource as the dump in this import shows it, or else the ledger."""
        if (item := self.dump.resources.get(id)) is not None:
            return item
        if (node := self.ledger.node(id)) is None:
            return None
        return DumpedResource(id, node.kind, self.location, node.name, node.parent, node.owner)

    def is_known(self, id: str, time: datetime) -> bool:
        return self.provenance.is_named(id, time)

    def is_changed(self, id: str, what: str) -> bool:
        """Tell whether an entry, of this import or of an earlier one, changes this at any time."""
        return (id, what) in self.changed or self.provenance.is_reported(id, what)

    def groups_at(self, member: str, time: datetime) -> set[str]:
        """The member, and the groups that it is known to have been in by then, to any depth."""

        def direct(id: str) -> list[str]:
            return [group for group in self.ledger.groups(id) if self.provenance.is_linked(group, id, time)]

        return closure([member], direct)

    def _check_options(self) -> None:
        context = self.context
        if self.has_log and self.ledger.origin is not None and not self.ledger.is_recording:
            raise BadInput(
                self.location, "is a log of what happened, which needs a ledger with --mode record"
            )
        if not self.has_dump and (context.prune or context.taken_at or context.covers):
            raise BadInput(self.location, "is a log, and --prune, --covers and --taken-at are for a dump")

    def _look_ahead(self) -> None:
        self.dump = self.read_dump(with_fields(self.context, diagnostics=Diagnostics()))
        for group, members in self.dump.members.items():
            for member in members.ids:
                self.later_groups.setdefault(member, set()).add(group)

    def _clear_flags(self) -> Iterator[ParsedEvent]:
        """Date back the memberships that would have spared an earlier import's events their flags."""
        for event in list(self.provenance.flagged):
            if event.note == self.note and event.occurred_at is not None:
                for joining in self._memberships(event, event.occurred_at):
                    yield ParsedEvent(self.location, joining)

    def _log(self, entries: Iterable[FeedEntry]) -> Iterator[ParsedEvent]:
        restorer = DumpRestorer(self.context)
        for entry in entries:
            self.location = entry.location
            with located(entry.location):
                for event in self._events_of(entry, restorer):
                    for part in split_long_acl(event):
                        yield ParsedEvent(entry.location, part, id_decides=True)
        yield from (ParsedEvent(self.location, event) for event in restorer.restore_all())

    def _events_of(self, entry: FeedEntry, restorer: DumpRestorer) -> Iterator[Event]:
        """Yield the entry's events. The last has its key as id, so an entry is logged whole or again."""
        time = entry.time
        if entry.key in self.context.logged_ids:
            yield repeat_of(entry.key)
            return
        own = entry.events()
        if own and self.provenance.is_dumped_after(ANYTHING, time):
            self.warn(
                "an entry is older than a dump; import the latest dump again, for what it found unchanged"
            )
        for event in own:
            id = entry.key if event is own[-1] else derived_id(entry.key, event)
            dated = replace(event, id=id, occurred_at=time, note=event.note or self.note)
            for step in self._with_preconditions(dated, time):
                yield from restorer.before(step, time)
                self.take_in(step)
                yield step

    def _with_preconditions(self, event: Event, time: datetime) -> Iterator[Event]:
        needed = [
            getattr(event, "parent", None),
            None if events.is_creation(event) else events.subject_of(event),
        ]
        for id in filter(None, needed):
            yield from self._exists(id, time)
        if event.actor != SYSTEM:
            yield from self._memberships(event, time)
            yield from self.entitle(event, time)
        yield event

    def _exists(self, id: str | None, time: datetime) -> Iterator[Event]:
        missing: dict[str, DumpedResource | None] = {}
        while id and id not in missing and not is_named_principal(id) and not self.is_known(id, time):
            later = missing[id] = self.later(id, time)
            id = later.parent if later else None
        for id, later in reversed(missing.items()):
            self.warn("created an object that is older than these entries", id)
            for event in self.stand_in(id, later):
                yield inferred(event, time, "an entry of the log needs this object")

    def _memberships(self, event: Event, time: datetime) -> Iterator[Event]:
        """Yield the actor's memberships that bear on the event, and that are seen only later."""

        def groups(member: str) -> set[str]:
            return {*self.ledger.groups(member), *self.later_groups.get(member, ())}

        wanted = set(self.groups_behind(event, time))
        for member in sorted(closure([event.actor], groups)):
            for group in sorted(groups(member)):
                if self._is_news(group, member, time) and not wanted.isdisjoint(closure([group], groups)):
                    joining = events.MemberAdded(actor=SYSTEM, group=group, member=member)
                    yield inferred(joining, time - MOMENT, "this member is seen later, and no entry adds it")

    def _is_news(self, group: str, member: str, time: datetime) -> bool:
        is_known = self.provenance.is_shown(group, time) or self.provenance.is_linked(group, member, time)
        return not (is_known or self.is_changed(group, member))


def parse_timestamp(field: str, value: str | int) -> datetime:
    """Parse a time that a program wrote. With the year last, a spreadsheet has been at it, in some order."""
    text = str(value).strip()
    if re.match(r"\d\d?[-/.]\d", text):
        raise Invalid(
            f"{quoted(text)} may have the day or the month first; save the log as it was written", field=field
        )
    return parse_date(field, text)
