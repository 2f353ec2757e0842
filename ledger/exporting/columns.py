"""The columns of a ledger's history as a table, which `import` reads again."""

_FIRST_FIELDS = (
    *("type", "actor", "resource", "principal", "allow", "deny", "rights", "acl", "inherit", "recursive"),
    *("group", "member", "kind", "name", "parent", "source", "owner"),
    *("occurred_at", "note", "context", "id", "if_version"),
)
EVENT_FIELDS = (*_FIRST_FIELDS, "ownerless", "expires_at")
# A new column goes last, since a program may count them.
COLUMNS = (
    *("position", "recorded_at", "effective_at", "outcome"),
    *_FIRST_FIELDS,
    *("client", "reason", "detail", "late"),
    *("ownerless", "restated", "right", "implies", "implied_by"),
    *("expires_at", "grant"),
)
