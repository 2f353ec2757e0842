"""`who`: the users who may do something to a resource."""

from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.rules import answers
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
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

    def answer(view: View) -> Who | None:
        if not context.visibility.reads(resource, viewpoint):
            return None
        return answers.who(
            rules,
            view,
            resource,
            action,
            position=viewpoint.position,
            kind=kind,
            only_user=context.visibility.user,
            after=pager.after,
            limit=limit + 1,
        )

    result = await context.ask(viewpoint, answer)
    if result is None:
        raise no_such(resource)
    users, next_cursor = pager.page(result.users, viewpoint.pin, str)
    return viewpoint.mark(Who(users, result.open_to, next_cursor, viewpoint.position))
