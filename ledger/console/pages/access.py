"""Who has access to a resource, what a user can reach, and why."""

from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from functools import partial

from ledger.console import access_path
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues, attribution_cells
from ledger.console.pages import periods
from ledger.console.pages.subject import subject
from ledger.model.entries import Entry
from ledger.service.queries import holders
from ledger.service.queries.holders import Explained
from ledger.service.queries.who import who
from ledger.wire.questions import Check, Step

MAX_EXPLAINED = 5000  # A page stops there. Its CSV does not.
MAX_STEPS = 200

_Lister = Callable[[PageContext], AsyncGenerator[list[Explained], None]]


async def show_access(ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        id = ctx.required("id")
        first_page = await who(ctx.query_context, id, ctx.action, at=ctx.reader.at, limit=1)
        return await _access_paths(ctx, _who, access_path.of_users) | {"open_to": first_page.open_to}

    return await subject(ctx, fill)


async def show_reach(ctx: PageContext) -> TemplateValues:
    return await subject(ctx, partial(_access_paths, ctx, _what, access_path.of_resources), outlives=True)


async def show_why(ctx: PageContext) -> TemplateValues:
    principal = ctx.principal("principal") or ctx.required("principal")
    asked = Check(principal, ctx.action, ctx.required("id"))
    allowed, explained = await holders.why(ctx.reader, asked)
    steps = explained.steps[:MAX_STEPS]
    drawn = allowed or any(step.rule == "deny" for step in steps)
    return {
        "asked": asked,
        "allowed": allowed,
        "edges": access_path.route_of(explained) if drawn else (),
        "steps": steps,
        "more_steps": len(explained.steps) - len(steps),
        "entries": await ctx.entries(step.position for step in steps),
        **await periods.periods_of(ctx, asked),
    }


async def table(lister: _Lister, ctx: PageContext) -> CsvRows:
    granted = "granted_by", "granted_at", "entry", "outcome", "note"
    added = "added_by", "added_at", "added_entry"
    yield [("user", "action", "resource", *granted, "because", *added, "links")]
    async for some in lister(ctx):
        entries = await ctx.entries(step.position for each in some for step in each.steps)
        rows = []
        for each in some:
            grant = entries.get(access_path.granted_at(each) or 0)
            details = (grant.outcome, grant.event.note) if grant else (None, None)
            because = "; ".join(step.text for step in each.steps)
            first = access_path.first_link(each)
            addition = attribution_cells(entries.get(first.position) if first else None)
            links = "; ".join(
                _link_text(step, entries.get(step.position)) for step in access_path.links_of(each)
            )
            cells = *attribution_cells(grant), *details, because, *addition, links
            rows.append((each.user, ctx.action, each.resource, *cells))
        yield rows


def _link_text(step: Step, entry: Entry | None) -> str:
    made = entry and f" by {entry.event.actor} at {entry.effective_at:%Y-%m-%dT%H:%M:%SZ}"
    return f"{step.principal} > {step.resource}{made or ''} (entry {step.position})"


def _who(ctx: PageContext) -> AsyncGenerator[list[Explained], None]:
    return holders.explain_who(ctx.reader, ctx.required("id"), ctx.action, ctx.text)


def _what(ctx: PageContext) -> AsyncGenerator[list[Explained], None]:
    return holders.explain_what(ctx.reader, ctx.required("id"), ctx.action, ctx.text)


async def _access_paths(
    ctx: PageContext,
    lister: _Lister,
    group_paths: Callable[[Iterable[Explained]], list[access_path.AccessPath]],
) -> TemplateValues:
    found: list[Explained] = []
    async with aclosing(lister(ctx)) as pages:
        async for some in pages:
            found += some
            if len(found) > MAX_EXPLAINED:
                break
    listing = ctx.paginate(group_paths(found[:MAX_EXPLAINED]))
    positions = [route.granted for route in listing.items]
    for route in listing.items:
        positions += route.placings if ctx.has_late else route.placings[-1:]
        positions += (step.position for step in route.links[:MAX_STEPS])
        positions += (step.position for step in map(access_path.first_link, route.ends) if step)
    return {
        "listing": listing,
        "max_links": MAX_STEPS,
        "count": min(len(found), MAX_EXPLAINED),
        "truncated": len(found) > MAX_EXPLAINED,
        "entries": await ctx.entries(positions),
    }


PAGES = [
    Page("access", "access.html", "id action q page", show_access, partial(table, _who)),
    Page("reach", "reach.html", "id action q page", show_reach, partial(table, _what)),
    Page("why", "why.html", "id principal action", show_why, periods.table),
]
