"""Events that no source recorded, and that must have happened for a log's entry to succeed.

A log begins in the middle: its first entries act on things that it never saw made. A `record` ledger
judges each entry in order of time, so what an entry rests on has to be logged with a time before it.
"""

from datetime import datetime, timedelta

from msgspec.structs import replace

from ledger.model.events import Event
from ledger.model.provenance import INFERRED

MOMENT = timedelta(microseconds=1)


def inferred(event: Event, time: datetime, reason: str) -> Event:
    """Date an event by `system` at this time, with a note that no source recorded it."""
    return replace(event, occurred_at=time, note=INFERRED + reason)
