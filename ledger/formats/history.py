"""A ledger's history as a table, which `import` reads again."""

import msgspec

EVENT_FIELDS = (
    *("type", "actor", "resource", "principal", "allow", "deny", "rights", "acl", "inherit", "recursive"),
    *("group", "member", "kind", "name", "parent", "source", "owner"),
    *("occurred_at", "note", "context", "id", "if_version"),
)
COLUMNS = (
    *("position", "recorded_at", "effective_at", "outcome"),
    *EVENT_FIELDS,
    *("client", "reason", "detail", "late"),
)


def history_row(item: object) -> list[object]:
    """The cells, under `COLUMNS`, of one item of `GET L/events`."""
    fields = msgspec.to_builtins(item)
    return [fields.get(column) for column in COLUMNS]
