"""`what`: the resources to which a principal may do something."""

from ledger.model import work
from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.turns import paced_sort
from ledger.wire.questions import What


async def what(
    context: QueryContext,
    principal: str,
    action: str,
    *,
    under: str | None = None,
    kind: str | None = None,
    at: At = None,
    limit: int = 100,
    cursor: str | None = None,
) -> What:
    """List a page of the resources to which the principal may do the action."""
    rules, visibility = context.ledger.rules, context.visibility
    rules.validate_question(principal, action)
    visibility.require_own(principal)
    for field, name in (("under", under), ("kind", kind)):
        if name is not None:
            check_name(field, name)
    pager = Pager(str, cursor, limit, "what", context.ledger.name, principal, action, under, kind)
    viewpoint = await context.viewpoint_of_list(pager, at)
    if under is not None and not visibility.reads(under, viewpoint):
        return viewpoint.mark(What([], None, viewpoint.position))

    # The candidates are cached for the next page, or a long list would cost its length for each.
    key = "what", context.ledger, viewpoint.pin, principal, action, under
    cached: list[str] | None = page_cache.get(key)

    def answer(view: View) -> tuple[list[str], list[str]]:
        among = cached or paced_sort(
            rules.possible_resources(view, principal, action, under, work.MAX_LISTED)
        )
        found = rules.what(
            view,
            principal,
            action,
            under=under,
            kind=kind,
            after=pager.after,
            limit=limit + 1,
            among=among,
            only=lambda id: visibility.reads(id, viewpoint),
        )
        return found, among

    found, among = await context.ask(viewpoint, answer)
    page, next_cursor = pager.page(found, viewpoint.pin, str)
    if next_cursor is not None:
        page_cache.put(key, among, len(among))
    return viewpoint.mark(What(page, next_cursor, viewpoint.position))
