"""The columns of a ledger's history as a table, which `import` reads again."""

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
