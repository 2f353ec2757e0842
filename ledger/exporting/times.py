"""The time at which an entry is shown."""

from datetime import UTC, datetime

from ledger.model.events import Mode
from ledger.wire.history import Item


def happened_at(item: Item, mode: Mode) -> datetime:
    """When an entry's event happened. Only a `record` ledger takes a late event's word for that."""
    if mode == "record" and item.late and item.occurred_at is not None:
        return item.occurred_at.astimezone(UTC)
    return item.effective_at
