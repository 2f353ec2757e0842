"""How the importer's notes tell what it saw in a dump, or worked out, from what a source recorded."""

import re

from ledger.model.events import LoggedEvent
from ledger.model.names import SYSTEM

INFERRED = "inferred: "

# Keys in a grant's `context`.
VISIBLE = "visible"  # It names a principal whom the source system let the actor see.
AT_LEAST = "at_least"  # The grant was inferred from an act that took this right, and may be needless.

_FROM_DUMP = re.compile(r"imported from [\w-]+: ")


def is_from_dump(event: LoggedEvent) -> bool:
    """Whether the event says how things stood when a dump was made, and not that they changed just then."""
    return event.actor == SYSTEM and _FROM_DUMP.match(event.note or "") is not None


def is_stand_in(event: LoggedEvent) -> bool:
    """Whether the importer made the event for something that had come about earlier."""
    return is_from_dump(event) or is_inferred(event)


def is_inferred(event: LoggedEvent) -> bool:
    """Whether the event stands in for an older one that a feed lacks."""
    return event.actor == SYSTEM and (event.note or "").startswith(INFERRED)
