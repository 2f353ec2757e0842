"""`acl`: a resource and its rows."""

from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.questions import Acl, ShownRow


async def acl(context: QueryContext, resource: str, at: str | int | None = None) -> Acl:
    check_name("resource", resource)
    rules, visibility, position = context.ledger.rules, context.visibility, await context.position(at)
    visibility.require(resource, position)

    def answer(view: View) -> Acl | None:
        node, version = view.node(resource), view.version(resource)
        if node is None:
            return None
        rows = visibility.rows(resource, rules.acl(view, resource), position)
        return Acl(
            resource=resource,
            kind=node.kind,
            name=node.name,
            parent=visibility.name(node.parent, position),
            owner=visibility.name(node.owner, position),
            inherit=node.inherit,
            status=node.status,
            version=version,
            acl=[
                ShownRow(principal, rows[principal].allow, rows[principal].deny) for principal in sorted(rows)
            ],
            position=position,
        )

    if (found := await context.ask(position, answer)) is None:
        raise no_such(resource)
    return found
