"""`who`: the users who may do something to a resource."""

from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.wire.questions import OpenTo, Who


async def who(
    context: QueryContext,
    resource: str,
    action: str,
    *,
    kind: str | None = None,
    at: str | int | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Who:
    rules, user = context.ledger.rules, context.visibility.user
    rules.validate_question(None, action, kind)
    check_name("resource", resource)
    pager = Pager(str, cursor, limit, "who", context.ledger.name, resource, action, kind)
    position = await context.position_of_list(pager, at)
    context.visibility.require(resource, position)

    def answer(view: View) -> tuple[list[str], OpenTo | None] | None:
        if view.node(resource) is None:
            return None
        if user is None:
            users = rules.who(view, resource, action, kind, after=pager.after, limit=limit + 1)
        else:
            users = [user] if rules.check(view, user, action, resource, kind) else []
        return users, rules.open_to(view, resource, action, kind)

    if (found := await context.ask(position, answer)) is None:
        raise no_such(resource)
    users, next_cursor = pager.page(found[0], position, str)
    return Who(users, found[1], next_cursor, position)
