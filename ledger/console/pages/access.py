"""Who has access to a resource, what a user can reach, and why."""

from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from functools import partial

from ledger.console import routes
from ledger.console.pages import periods
from ledger.console.pages.subject import subject
from ledger.console.visit import Context, Page, Records, Visit
from ledger.service.queries import holders, questions
from ledger.service.queries.holders import Explained
from ledger.wire.questions import Check

MAX_EXPLAINED = 5000  # A page stops there. Its CSV does not.
MAX_STEPS = 200

_Lister = Callable[[Visit], AsyncGenerator[list[Explained], None]]


async def show_access(visit: Visit) -> Context:
    async def fill() -> Context:
        id, position = visit.required("id"), visit.survey.position
        who = await questions.who(visit.reading, id, visit.action, at=position, limit=1)
        return await _routes(visit, _who, routes.of_users) | {"open_to": who.open_to}

    return await subject(visit, fill)


async def show_reach(visit: Visit) -> Context:
    return await subject(visit, partial(_routes, visit, _what, routes.of_resources), outlives=True)


async def show_why(visit: Visit) -> Context:
    asked = Check(
        visit.principal("principal") or visit.required("principal"), visit.action, visit.required("id")
    )
    allowed, explained = await holders.why(visit.survey, asked)
    steps = explained.steps[:MAX_STEPS]
    drawn = allowed or any(step.rule == "deny" for step in steps)
    return {
        "asked": asked,
        "allowed": allowed,
        "hops": routes.route_of(explained) if drawn else (),
        "steps": steps,
        "more_steps": len(explained.steps) - len(steps),
        "entries": await visit.entries(step.position for step in steps),
        **await periods.periods_of(visit, asked),
    }


async def table(lister: _Lister, visit: Visit) -> Records:
    yield [("user", "action", "resource", "granted_by", "granted_at", "entry", "outcome", "note", "because")]
    async for some in lister(visit):
        entries = await visit.entries(map(routes.granted_at, some))
        rows = []
        for each in some:
            e = entries.get(routes.granted_at(each) or 0)
            grant = (e.event.actor, e.effective_at, e.position, e.outcome, e.event.note) if e else (None,) * 5
            rows.append(
                (each.user, visit.action, each.resource, *grant, "; ".join(s.text for s in each.steps))
            )
        yield rows


def _who(visit: Visit) -> AsyncGenerator[list[Explained], None]:
    return holders.who(visit.survey, visit.required("id"), visit.action, visit.text)


def _what(visit: Visit) -> AsyncGenerator[list[Explained], None]:
    return holders.what(visit.survey, visit.required("id"), visit.action, visit.text)


async def _routes(
    visit: Visit, lister: _Lister, share: Callable[[Iterable[Explained]], list[routes.Route]]
) -> Context:
    found: list[Explained] = []
    async with aclosing(lister(visit)) as pages:
        async for some in pages:
            found += some
            if len(found) > MAX_EXPLAINED:
                break
    sheet = visit.sheet(share(found[:MAX_EXPLAINED]))
    return {
        "sheet": sheet,
        "count": min(len(found), MAX_EXPLAINED),
        "cut": len(found) > MAX_EXPLAINED,
        "entries": await visit.entries(at for route in sheet.items for at in (route.granted, route.placed)),
    }


PAGES = [
    Page("access", "access.html", "id action q page", show_access, partial(table, _who)),
    Page("reach", "reach.html", "id action q page", show_reach, partial(table, _what)),
    Page("why", "why.html", "id principal action", show_why, periods.table),
]
