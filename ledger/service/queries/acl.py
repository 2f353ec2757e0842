"""`acl`: a resource and its rows."""

from collections.abc import Mapping

from ledger.model.facts import Row, View
from ledger.model.names import check_name
from ledger.rules import answers
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.questions import Acl


async def acl(context: QueryContext, resource: str, at: str | int | None = None) -> Acl:
    """Answer with a resource and its rows, as far as the caller may see them."""
    check_name("resource", resource)
    rules = context.ledger.rules
    visibility = context.visibility
    position = await context.position(at)
    visibility.require(resource, position)

    def answer(view: View) -> Acl | None:
        def visible_rows(id: str) -> Mapping[str, Row]:
            return visibility.rows(id, rules.acl(view, id), position)

        result = answers.acl(view, resource, position=position, rows_of=visible_rows)
        if result is not None:
            result.parent = visibility.name(result.parent, position)
            result.owner = visibility.name(result.owner, position)
        return result

    result = await context.ask(position, answer)
    if result is None:
        raise no_such(resource)
    return result
