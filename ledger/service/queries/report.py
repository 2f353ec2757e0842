"""The lists of an access review, at any point."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import datetime
from functools import partial
from typing import TypeVar

from ledger.model.entries import Outcome
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE
from ledger.model.points import parse_point
from ledger.model.state import MemberChange
from ledger.service.queries import history
from ledger.service.queries.kept import keep, kept
from ledger.service.queries.paging import Pager
from ledger.service.queries.reading import Reading
from ledger.service.queries.scan import START, Place, Scan, batches, narrowed, page_of
from ledger.service.queries.survey import Survey, in_order, in_runs
from ledger.service.queries.tried import Patch
from ledger.wire.audit import (
    Holding,
    Holdings,
    PublicResource,
    PublicResources,
    UnmanagedResource,
    UnmanagedResources,
)
from ledger.wire.history import Events, Item
from ledger.wire.questions import OpenTo, Step

EXPLAINED_AT_ONCE = 128

_Item = TypeVar("_Item")

_ROUTE_WORDS = {
    "member": "member of {}",
    "admin": "admin",
    "allow": "row on {}",
    "owner": "owner of {}",
    "system": "system",
    "hidden": "(hidden)",
}


async def holdings(
    reading: Reading,
    *,
    under: str | None = None,
    at: str | int | None = None,
    action: str | None = None,
    principal: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Holdings:
    """Who holds what, and by which route. Without an `action` it covers every right, and `share`."""
    principal = narrowed(reading, action, under, principal)
    rules, actions = reading.ledger.rules, _actions(reading, action)
    pager = Pager(Place, cursor, limit, "holdings", reading.ledger.name, under, action, principal)
    survey = Survey(reading, await reading.position_of_list(pager, at))

    def users_on(view: View, id: str) -> list[str]:
        if principal is not None:
            return [principal]
        return sorted(set().union(*(rules.possible_users(view, id, each) for each in actions)))

    async def scan(resources: list[str], after: Place) -> Scan[Holding]:
        users = zip(resources, await survey.map(users_on, resources), strict=True)
        pairs = ((id, user) for id, names in users for user in names if (id, user) >= after[:2])
        async for some in in_runs(pairs, EXPLAINED_AT_ONCE):
            for held in await survey.each(some, partial(_explainer, survey, actions)):
                for number, holding in enumerate(held):
                    yield Place(holding.resource, holding.user, number), holding
            yield Place(*some[-1], len(actions)), None

    return Holdings(*await _page(survey, pager, under, Survey.everything, scan), survey.position)


async def public(
    reading: Reading,
    *,
    under: str | None = None,
    at: str | int | None = None,
    action: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> PublicResources:
    """What is open to `everyone` or to `authenticated`."""
    narrowed(reading, action, under, None)
    rules, actions = reading.ledger.rules, _actions(reading, action)
    pager = Pager(Place, cursor, limit, "public", reading.ledger.name, under, action)
    survey = Survey(reading, await reading.position_of_list(pager, at))

    def opening(view: View, id: str) -> list[PublicResource]:
        found: dict[OpenTo, list[str]] = {"everyone": [], "authenticated": []}
        for each in actions:
            if (open_to := rules.open_to(view, id, each)) is not None:
                found[open_to].append(each)
        return [PublicResource(id, open_to, names) for open_to, names in found.items() if names]

    scan = partial(_scan_each, survey, opening)
    return PublicResources(*await _page(survey, pager, under, _reached_by_all, scan), survey.position)


async def unmanaged(
    reading: Reading,
    *,
    under: str | None = None,
    at: str | int | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> UnmanagedResources:
    """What no user could manage if `role:admin` had no members. An admin's own rows still count."""
    reading.sight.require_everything()
    narrowed(reading, None, under, None)
    rules, action = reading.ledger.rules, reading.ledger.rules.managing_action
    pager = Pager(Place, cursor, limit, "unmanaged", reading.ledger.name, under)
    position = await reading.position_of_list(pager, at)
    admins = await reading.ask(position, lambda view: dict(view.members(ADMIN_ROLE)))
    dismissed = Patch(MemberChange(ADMIN_ROLE, admin, since, None) for admin, since in admins.items())
    survey = Survey(reading, position, dismissed.over)

    def orphan(view: View, id: str) -> list[UnmanagedResource]:
        node = view.node(id)
        if node is None or (node.owner is not None and rules.check(view, node.owner, action, id)):
            return []
        if rules.open_to(view, id, action) or rules.who(view, id, action, limit=1):
            return []
        return [UnmanagedResource(id, node.kind, node.owner)]

    found, next_cursor = await _page(
        survey, pager, under, Survey.everything, partial(_scan_each, survey, orphan)
    )
    return UnmanagedResources(found, action, len(admins), next_cursor, position)


async def violations(
    reading: Reading,
    *,
    under: str | None = None,
    at: str | int | None = None,
    since: datetime | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Events:
    """The flagged and the refused events up to a point, in the order of the log."""
    narrowed(reading, None, under, None)
    point = None if at is None else parse_point("at", at)
    until = point if isinstance(point, datetime) else None
    pager = Pager(int, cursor, limit, "violations", reading.ledger.name, under, since, until)
    # A time stands for the last change before it, and a refusal may have come after that change.
    position = await reading.position_of_list(pager, at if until is None else None)
    if under is not None and not reading.sight.reads(under, position):
        return Events([], None, position)

    async def first_of(outcome: Outcome) -> list[Item]:
        filters = history.Filters(subtree=under, outcome=outcome, since=since, until=until)
        ask = partial(
            history.events, reading, filters, after=pager.after, before=position + 1, limit=limit + 1
        )
        found = (page := await ask()).events
        while page.next is not None and len(found) <= limit:
            found += (page := await ask(cursor=page.next)).events
        return found

    both = sorted([*await first_of("flagged"), *await first_of("refused")], key=lambda item: item.position)
    return Events(*pager.page(both, position, lambda item: item.position), position)


def _actions(reading: Reading, action: str | None) -> Sequence[str]:
    rights = reading.ledger.rules.vocabulary.rights.names
    return list(dict.fromkeys((*rights, "share"))) if action is None else [action]


async def _reached_by_all(survey: Survey, under: str | None) -> Collection[str]:
    reached = await survey.walk([EVERYONE, AUTHENTICATED], survey.reading.ledger.rules.downstream)
    return await survey.within(under, reached)


def _explainer(
    survey: Survey, actions: Sequence[str], view: View
) -> Callable[[tuple[str, str]], list[Holding]]:
    rules, sight = survey.reading.ledger.rules, survey.reading.sight
    allows = rules.checker(view)

    def held(pair: tuple[str, str]) -> list[Holding]:
        resource, user = pair
        by_route: dict[str, Holding] = {}
        for action in actions:
            if allows(user, action, resource):
                steps = sight.steps(rules.explain(view, user, action, resource)[1], survey.position)
                route = _route(steps)
                by_route.setdefault(route, Holding(resource, user, [], route, steps)).actions.append(action)
        return list(by_route.values())

    return held


def _route(steps: Sequence[Step]) -> str:
    """The links of an explanation in a few words, from the user on."""
    links = [step for step in steps if step.rule in _ROUTE_WORDS]
    start = [f"as {step.principal}" for step in links[:1] if step.principal in (AUTHENTICATED, EVERYONE)]
    return " > ".join(start + [_ROUTE_WORDS[step.rule].format(step.resource) for step in links])


async def _scan_each(
    survey: Survey, question: Callable[[View, str], list[_Item]], resources: list[str], _: Place
) -> Scan[_Item]:
    for id, found in zip(resources, await survey.map(question, resources), strict=True):
        for number, item in enumerate(found):
            yield Place(id, number=number), item


async def _page(
    survey: Survey,
    pager: Pager[Place],
    under: str | None,
    candidates: Callable[[Survey, str | None], Awaitable[Collection[str]]],
    scan_batch: Callable[[list[str], Place], Scan[_Item]],
) -> tuple[list[_Item], str | None]:
    """A page of what `scan_batch` finds among the candidates, and its `next`."""
    reading, after = survey.reading, pager.after or START
    if under is not None and not reading.sight.reads(under, survey.position):
        return [], None
    key = reading.ledger, survey.position, under, candidates
    if (ids := kept(key)) is None:
        ids = await in_order(await candidates(survey, under))

    async def scan() -> Scan[_Item]:
        async for resources in batches(survey, ids, after):
            async for found in scan_batch(resources, after):
                yield found
            yield Place.past(resources[-1]), None

    items, place = await page_of(scan(), after, pager.limit)
    if place is None:
        return items, None
    keep(key, ids, len(ids))
    return items, pager.cursor(survey.position, place)
