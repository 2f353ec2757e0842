"""`acl`: a resource and its rows."""

from collections.abc import Mapping

from ledger.model.facts import Row, View
from ledger.model.names import check_name
from ledger.rules import answers
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine.context import At, QueryContext
from ledger.wire.questions import Acl


async def acl(context: QueryContext, resource: str, at: At = None) -> Acl:
    """Answer with a resource and its rows, as far as the caller may see them."""
    check_name("resource", resource)
    rules = context.ledger.rules
    visibility = context.visibility
    viewpoint = await context.viewpoint(at)

    def answer(view: View) -> Acl | None:
        def visible_rows(id: str) -> Mapping[str, Row]:
            return visibility.rows(id, rules.acl(view, id), viewpoint)

        if not visibility.reads(resource, viewpoint):
            return None
        result = answers.acl(view, resource, position=viewpoint.position, rows_of=visible_rows)
        if result is not None:
            result.parent = visibility.name(result.parent, viewpoint)
            result.owner = visibility.name(result.owner, viewpoint)
        return result

    result = await context.ask(viewpoint, answer)
    if result is None:
        raise no_such(resource)
    if viewpoint.is_disturbed:  # A version is the log's own count, in its order of arrival.
        result.version = await context.timeline.ask_at(
            viewpoint.position, lambda view: view.version(resource)
        )
    return viewpoint.mark(result)
