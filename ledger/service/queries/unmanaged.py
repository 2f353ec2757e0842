"""The `unmanaged` report: what only the admins can manage."""

from functools import partial

from ledger.model.changes import MemberChange
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.overlay import TriedChanges
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.report import report_page, scan_each
from ledger.service.queries.engine.scan import ListKey, validate_filters
from ledger.wire.audit import (
    UnmanagedResource,
    UnmanagedResources,
)


async def unmanaged(
    context: QueryContext,
    *,
    under: str | None = None,
    at: At = None,
    limit: int = 100,
    cursor: str | None = None,
) -> UnmanagedResources:
    """What no user could manage if `role:admin` had no members. An admin's own rows still count."""
    context.visibility.require_everything()
    validate_filters(context, None, under, None)
    rules = context.ledger.rules
    action = context.ledger.rules.managing_action
    pager = Pager(ListKey, cursor, limit, "unmanaged", context.ledger.name, under)
    viewpoint = await context.viewpoint_of_list(pager, at)
    admins = await context.ask(viewpoint, lambda view: dict(view.members(ADMIN_ROLE)))
    without_admins = TriedChanges(
        MemberChange(ADMIN_ROLE, admin, since, None) for admin, since in admins.items()
    )
    reader = ChunkedReader(context, viewpoint, without_admins.over)

    def orphan(view: View, id: str) -> list[UnmanagedResource]:
        node = view.node(id)
        if node is None or (node.owner is not None and rules.check(view, node.owner, action, id)):
            return []
        if rules.open_to(view, id, action) or rules.who(view, id, action, limit=1):
            return []
        return [UnmanagedResource(id, node.kind, node.owner)]

    found, next_cursor = await report_page(
        reader, pager, under, ChunkedReader.everything, partial(scan_each, reader, orphan)
    )
    return viewpoint.mark(UnmanagedResources(found, action, len(admins), next_cursor, viewpoint.position))
