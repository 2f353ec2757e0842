"""The answers to `who` and `acl` in one view. The service's queries and `replay` both give these."""

from collections.abc import Callable, Mapping, Sequence

from ledger.model.facts import Row, View
from ledger.rules.ruleset import RuleSet
from ledger.wire.questions import Acl, Who
from ledger.wire.shown_rows import shown_row


def who(
    rules: RuleSet,
    view: View,
    resource: str,
    action: str,
    *,
    position: int,
    kind: str | None = None,
    only_user: str | None = None,
    after: str | None = None,
    limit: int | None = None,
    among: Sequence[str] | None = None,
) -> Who | None:
    """List the users who may do this to a resource, or return None if there is no such resource.

    With `only_user`, nobody else is listed. Otherwise `after` and `limit` choose a part of the list.
    """
    if view.node(resource) is None:
        return None
    if only_user is None:
        users = rules.who(view, resource, action, kind, after=after, limit=limit, among=among)
    else:
        users = [only_user] if rules.check(view, only_user, action, resource, kind) else []
    open_to = rules.open_to(view, resource, action, kind)
    return Who(users=users, open_to=open_to, next=None, position=position)


def acl(
    view: View, resource: str, *, position: int, rows_of: Callable[[str], Mapping[str, Row]]
) -> Acl | None:
    """Describe a resource with the rows that `rows_of` gives it, or return None if there is none such."""
    node = view.node(resource)
    version = view.version(resource)
    if node is None:
        return None
    rows = rows_of(resource)
    return Acl(
        resource=resource,
        kind=node.kind,
        name=node.name,
        parent=node.parent,
        owner=node.owner,
        inherit=node.inherit,
        status=node.status,
        version=version,
        acl=[shown_row(principal, rows[principal]) for principal in sorted(rows)],
        position=position,
    )
