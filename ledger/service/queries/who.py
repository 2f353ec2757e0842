"""`who`: the users who may do something to a resource."""

from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.rules import answers
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.turns import paced_sort
from ledger.wire.questions import Who


async def who(
    context: QueryContext,
    resource: str,
    action: str,
    *,
    kind: str | None = None,
    at: At = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Who:
    """Answer with one page of the users. A token that is bound to a user learns only of that user."""
    rules = context.ledger.rules
    rules.validate_question(None, action, kind)
    check_name("resource", resource)
    pager = Pager(str, cursor, limit, "who", context.ledger.name, resource, action, kind)
    viewpoint = await context.viewpoint_of_list(pager, at)

    only_user = context.visibility.user
    # The candidates are cached for the next page, or a long list would cost its length for each.
    key = "who", context.ledger, viewpoint.pin, resource, action
    cached: list[str] | None = [only_user] if only_user else page_cache.get(key)

    def answer(view: View) -> tuple[Who | None, list[str]]:
        if not context.visibility.reads(resource, viewpoint):
            return None, []
        among = cached or paced_sort(rules.possible_users(view, resource, action))
        found = answers.who(
            rules,
            view,
            resource,
            action,
            position=viewpoint.position,
            kind=kind,
            only_user=only_user,
            after=pager.after,
            limit=limit + 1,
            among=among,
        )
        return found, among

    result, among = await context.ask(viewpoint, answer)
    if result is None:
        raise no_such(resource)
    users, next_cursor = pager.page(result.users, viewpoint.pin, str)
    if next_cursor is not None and only_user is None:
        page_cache.put(key, among, len(among))
    return viewpoint.mark(Who(users, result.open_to, next_cursor, viewpoint.position))
