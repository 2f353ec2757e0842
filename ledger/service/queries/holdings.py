"""The `holdings` report: who holds what, and by which route."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, EVERYONE
from ledger.service.queries.attribution import attribute
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.report import actions_to_report, report_page
from ledger.service.queries.engine.scan import ListKey, Scan, validate_filters
from ledger.turns import paced, paced_sort
from ledger.wire.audit import (
    Holding,
    Holdings,
)
from ledger.wire.questions import Step

EXPLAINED_AT_ONCE = 128
_ROUTE_LABELS = {
    "member": "member of {}",
    "admin": "admin",
    "allow": "row on {}",
    "owner": "owner of {}",
    "system": "system",
    "hidden": "(hidden)",
}


async def holdings(
    context: QueryContext,
    *,
    under: str | None = None,
    at: At = None,
    action: str | None = None,
    principal: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Holdings:
    """Who holds what, and by which route. Without an `action` it covers every right, and `share`."""
    principal = validate_filters(context, action, under, principal)
    rules = context.ledger.rules
    pager = Pager(ListKey, cursor, limit, "holdings", context.ledger.name, under, action, principal)
    reader = ChunkedReader(context, await context.viewpoint_of_list(pager, at))
    actions = actions_to_report(reader, action)

    def users_on(view: View, id: str) -> list[str]:
        if principal is not None:
            return [principal]
        return paced_sort(
            set(paced(chain.from_iterable(rules.possible_users(view, id, each) for each in actions)))
        )

    async def scan(resources: list[str], after: ListKey) -> Scan[Holding]:
        async for users in reader.runs(users_on, resources):
            pairs = (
                (id, user)
                for id, names in users
                for user in names[bisect_left(names, after.user) if id == after.resource else 0 :]
            )
            async for some in in_chunks(pairs, EXPLAINED_AT_ONCE):
                for held in await reader.each(some, partial(_explainer, reader, actions)):
                    for number, holding in enumerate(held):
                        yield ListKey(holding.resource, holding.user, number), holding
                last_resource, last_user = some[-1]
                yield ListKey(last_resource, last_user, len(actions)), None

    found, next_cursor = await report_page(reader, pager, under, ChunkedReader.everything, scan)
    await attribute(context, [holding.because for holding in found])
    return reader.at.mark(Holdings(found, next_cursor, reader.position))


def _explainer(
    reader: ChunkedReader, actions: Sequence[str], view: View
) -> Callable[[tuple[str, str]], list[Holding]]:
    rules, visibility = reader.context.ledger.rules, reader.context.visibility
    allows = rules.checker(view)

    def held(pair: tuple[str, str]) -> list[Holding]:
        resource, user = pair
        by_route: dict[str, Holding] = {}
        for action in actions:
            if allows(user, action, resource):
                steps = visibility.steps(rules.explain(view, user, action, resource)[1], reader.at)
                route = _route(steps)
                by_route.setdefault(route, Holding(resource, user, [], route, steps)).actions.append(action)
        return list(by_route.values())

    return held


def _route(steps: Sequence[Step]) -> str:
    """The links of an explanation in a few words, from the user on."""
    links = [step for step in steps if step.rule in _ROUTE_LABELS]
    start = [f"as {step.principal}" for step in links[:1] if step.principal in (AUTHENTICATED, EVERYONE)]
    return " > ".join(start + [_ROUTE_LABELS[step.rule].format(step.resource) for step in links])
