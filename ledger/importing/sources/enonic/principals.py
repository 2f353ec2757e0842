"""Enonic XP: its principals and rights, in the ledger's words."""

from collections.abc import Iterable

from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.dump import Rows, separate_rights
from ledger.model import names

SUPER_USER = "user:system:su"  # An admin, whatever the role lists.
ANONYMOUS_USER = "user:system:anonymous"
ADMIN_GROUPS = "role:system.admin"  # Holds the groups among the admins, as `role:admin` takes only users.

Grant = tuple[str, set[str], set[str]]

_RENAMED = {
    "role:system.everyone": names.EVERYONE,
    "role:system.authenticated": names.AUTHENTICATED,
    "role:system.admin": names.ADMIN_ROLE,
    names.ADMIN_ROLE: "role:enonic:admin",  # A site's own role of this name has no special powers.
}


def principal_of(key: str, field: str = "principal") -> str:
    prefix, colon, name = key.strip().partition(":")
    key = prefix.lower() + colon + name
    names.check_principal(field, key)
    return _RENAMED.get(key, key)


def rows_of(grants: Iterable[Grant], location: SourceLocation, diagnostics: Diagnostics) -> Rows:
    """Make an ACL. What the anonymous user is allowed, anyone can have by logging out."""
    rows = separate_rights(
        (names.EVERYONE, allow, set()) if principal == ANONYMOUS_USER else (principal, allow, deny)
        for principal, allow, deny in grants
    )
    if any(row.deny for row in rows.values()):
        diagnostics.warn("a deny counts here, though Enonic's own checks ignore it", location)
    return rows
