"""Who has access to a resource, what a user can reach, and why."""

from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from functools import partial

from ledger.console import access_path
from ledger.console.page_context import Context, Page, PageContext, Records
from ledger.console.pages import periods
from ledger.console.pages.subject import subject
from ledger.service.queries import holders
from ledger.service.queries.holders import Explained
from ledger.service.queries.who import who as query_who
from ledger.wire.questions import Check

MAX_EXPLAINED = 5000  # A page stops there. Its CSV does not.
MAX_STEPS = 200

_Lister = Callable[[PageContext], AsyncGenerator[list[Explained], None]]


async def show_access(visit: PageContext) -> Context:
    async def fill() -> Context:
        id, position = visit.required("id"), visit.reader.position
        who = await query_who(visit.context, id, visit.action, at=position, limit=1)
        return await _routes(visit, _who, access_path.of_users) | {"open_to": who.open_to}

    return await subject(visit, fill)


async def show_reach(visit: PageContext) -> Context:
    return await subject(visit, partial(_routes, visit, _what, access_path.of_resources), outlives=True)


async def show_why(visit: PageContext) -> Context:
    asked = Check(
        visit.principal("principal") or visit.required("principal"), visit.action, visit.required("id")
    )
    allowed, explained = await holders.why(visit.reader, asked)
    steps = explained.steps[:MAX_STEPS]
    drawn = allowed or any(step.rule == "deny" for step in steps)
    return {
        "asked": asked,
        "allowed": allowed,
        "hops": access_path.route_of(explained) if drawn else (),
        "steps": steps,
        "more_steps": len(explained.steps) - len(steps),
        "entries": await visit.entries(step.position for step in steps),
        **await periods.periods_of(visit, asked),
    }


async def table(lister: _Lister, visit: PageContext) -> Records:
    yield [("user", "action", "resource", "granted_by", "granted_at", "entry", "outcome", "note", "because")]
    async for some in lister(visit):
        entries = await visit.entries(map(access_path.granted_at, some))
        rows = []
        for each in some:
            e = entries.get(access_path.granted_at(each) or 0)
            grant = (e.event.actor, e.effective_at, e.position, e.outcome, e.event.note) if e else (None,) * 5
            rows.append(
                (each.user, visit.action, each.resource, *grant, "; ".join(s.text for s in each.steps))
            )
        yield rows


def _who(visit: PageContext) -> AsyncGenerator[list[Explained], None]:
    return holders.who(visit.reader, visit.required("id"), visit.action, visit.text)


def _what(visit: PageContext) -> AsyncGenerator[list[Explained], None]:
    return holders.what(visit.reader, visit.required("id"), visit.action, visit.text)


async def _routes(
    visit: PageContext, lister: _Lister, share: Callable[[Iterable[Explained]], list[access_path.AccessPath]]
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
