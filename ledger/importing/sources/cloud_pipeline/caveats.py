"""Cloud Pipeline: what changes access there and has no place in a ledger. Each gets a warning."""

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.dump import Dump
from ledger.importing.sources.cloud_pipeline.records import Replies, Role, SecuredEntity, principal_of
from ledger.model.names import ADMIN_ROLE, is_user, quoted
from ledger.rules.systems.cloud_pipeline import KINDS, STORAGE_ADMIN

SKIPPED_OWNER_BIT = "skipped the owner bit of a mask, which is no right"
BLOCKED_USER = "a blocked user keeps its rights here"

_MODELLED_ROLES = {ADMIN_ROLE, STORAGE_ADMIN, "role:user", *(kind.manager for kind in KINDS.values())}
_POWERFUL_ENDINGS = ("_admin", "_manager", "_reader", ":advanced_user", ":service_account")
_MANY_STRANGERS = 3


def warn_of_entity(entity: SecuredEntity, location: SourceLocation, diagnostics: Diagnostics) -> None:
    is_read_only = (entity.mount_status or "").strip().upper() == "READ_ONLY"
    for applies, warning in (
        (entity.locked, "a locked object cannot be shared there, and can here"),
        (is_read_only, "a storage is READ_ONLY there, and its writers keep their rights here"),
        (entity.shared, "a storage is open to external users, who are not listed here"),
        (entity.sensitive, "a storage is sensitive, which limits its readers there and not here"),
        (entity.source_storage_id, "a storage mirrors another, whose files its readers reach there"),
        (entity.link, "a tool is a link to another, which its users reach there"),
    ):
        if applies:
            diagnostics.warn(warning, location, detail=quoted(entity.name or entity.image or str(entity.id)))


def warn_of_replies(replies: Replies, diagnostics: Diagnostics) -> None:
    roles = list(replies.roles)
    for location, user in replies.users:
        roles += ((location, role) for role in user.roles or ())
        for applies, warning in (
            (user.blocked, BLOCKED_USER),
            (user.active_quotas, "a user is over a quota, which can block them or stop their writes there"),
            (user.allowed_runners, "others may launch runs as a user, with rights that they lack here"),
        ):
            if applies:
                diagnostics.warn(warning, location, detail=quoted(user.user_name))
        for role in filter(_has_other_powers, user.roles or ()):
            diagnostics.warn(f"{quoted(role.name)} has powers there that its holders lack here", location)
    for name, location in {role.name: location for location, role in roles if role.blocked}.items():
        diagnostics.warn(
            "the members of a blocked group keep their rights here", location, detail=quoted(name)
        )


def _has_other_powers(role: Role) -> bool:
    name = principal_of(role.name, is_user=False)
    return name not in _MODELLED_ROLES and (role.predefined or name.endswith(_POWERFUL_ENDINGS))


def warn_of_dump(dump: Dump, context: ImportContext) -> None:
    warn = context.diagnostics.warn
    for item in dump.resources.values():
        rows = [row for row in (item.rows or {}).values() if not is_user(row.principal)]
        if {right for row in rows for right in row.allow} & {right for row in rows for right in row.deny}:
            warning = "one group is allowed what another is denied, and there a user's first group decides"
            warn(warning, item.location, detail=item.id)
        if any(row.principal == "role:anonymous_user" and row.allow for row in rows):
            warning = "ROLE_ANONYMOUS_USER lets in people with no account, who are not listed here"
            warn(warning, item.location, detail=item.id)
    # Every installation counts its ids from 1.
    known = [(item, context.ledger.node(item.id)) for item in dump.resources.values() if item.name]
    renamed = [item.name != node.name for item, node in known if node and node.name]
    if len(renamed) >= _MANY_STRANGERS and all(renamed):
        warn(
            "every known id has another name, so this may be another installation's dump", count=len(renamed)
        )
