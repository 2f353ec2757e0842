"""A review's items as a table, and their reach in words."""

from ledger.exporting.sentences import counted
from ledger.wire.reviews import Reach, ReviewItem

ITEM_COLUMNS = (
    *("item", "kind", "resource", "principal", "rights", "expires_at"),
    *("strongest_right", "resources", "all_resources", "users", "open_to"),
    *("granted_by", "granted_at", "granted_in", "from_dump", "last_decision", "unchanged"),
    *("decision", "decided_by", "decided_at", "decided_in", "note", "today"),
)
_OPEN_TO = {"everyone": "everyone", "authenticated": "anyone signed in"}


def item_cells(item: ReviewItem) -> tuple[object, ...]:
    """An item's value for each of `ITEM_COLUMNS`."""
    reach, granted, made = item.reach, item.granted, item.decision
    return (
        *(item.id, item.kind, item.resource, item.principal, item.rights or None, item.expires_at),
        *(reach.right, reach.resources, reach.all_resources, reach.users, reach.open_to),
        *(granted.by, granted.granted_at, granted.position, granted.from_dump),
        *(item.last_decision, item.unchanged),
        *((made.decision, made.by, made.recorded_at, made.position, made.note) if made else (None,) * 5),
        item.today,
    )


def reach_in_words(reach: Reach) -> str:
    """Such as "write on 3 resources, less on 40 more, for 2 users"."""
    if reach.right is None:
        return "no right of its own"
    rest = reach.all_resources - reach.resources
    weaker = f", less on {rest:,} more" if rest else ""
    resources, users = counted(reach.resources, "resource"), counted(reach.users, "user")
    return f"{reach.right} on {resources}{weaker}, for {_OPEN_TO.get(reach.open_to or '', users)}"
