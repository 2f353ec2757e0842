"""The events that an import has checked and is to send. A long plan lies in a temporary file."""

from collections.abc import Iterator
from itertools import chain
from typing import cast

from msgspec import Struct

from ledger.disk.spill import SpillList
from ledger.importing.diagnostics import SourceLocation
from ledger.model.entries import decode_entry
from ledger.model.events import Event


class PlannedEntry(Struct, frozen=True, gc=False, array_like=True):
    """An entry as a dry run made it."""

    data: bytes
    location: SourceLocation
    must_apply: bool = False
    is_sent: bool = True  # The service logs the ends of temporary grants by itself.

    @property
    def event(self) -> Event:
        return cast(Event, decode_entry(self.data).event)

    @property
    def size(self) -> int:
        return len(self.data)


class Plan:
    """A dry run's entries in the order of sending: those from the index `first` on, and then the others."""

    def __init__(self, entries: SpillList[PlannedEntry], first: int, count: int) -> None:
        self._entries = entries
        self._first = first
        self._count = count

    def entries(self) -> Iterator[PlannedEntry]:
        entries = self._entries
        parts = chain(entries.part(self._first, len(entries)), entries.part(0, self._first))
        return (each for each in parts if each.is_sent)

    def __iter__(self) -> Iterator[Event]:
        return (each.event for each in self.entries())

    def __len__(self) -> int:
        return self._count

    def __contains__(self, event: object) -> bool:
        return any(each == event for each in self)
