"""The ledger at a glance: activity, what needs a look, and whether the log can be trusted."""

from datetime import date, timedelta
from functools import partial

from ledger.console import charts
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
from ledger.console.pages.timeline import latest
from ledger.model.errors import Unavailable
from ledger.model.points import typed_time
from ledger.service.queries.activity import activity as count_activity
from ledger.service.queries.history import Filters
from ledger.service.queries.violations import violations
from ledger.wire.history import Activity, Item, TimeStep
from projections.engine import builds

SHOWN_ENTRIES = 6
SEARCHED_VIOLATIONS = 100
RANGES_IN_DAYS = {"A year": 365, "90 days": 90, "30 days": 30}


async def show(ctx: PageContext) -> TemplateValues:
    """Fill the overview.

    The state of the log is shown also while the history cannot be read. That is when it matters most.
    """
    service = ctx.query_context.service
    ledger = ctx.query_context.ledger
    values: TemplateValues = {}
    if ctx.user is None:
        values |= {
            "integrity": service.integrity(ledger),
            "repaired": [each for each in service.divergences.known(ledger.name) if not each.is_open],
            "guards": service.background_verifier.guards,
            "witnesses": service.witnesses.describe(ledger),
            "projections": await builds.statuses(service.db, ledger.name),
        }
    try:
        values |= await _history_values(ctx)
    except Unavailable as error:
        values |= {"no_history": error}
    return values


async def table(ctx: PageContext) -> CsvRows:
    activity = await _activity(ctx)
    yield [(activity.step, "applied", "flagged", "refused")]
    yield ((each.start, each.applied, each.flagged, each.refused) for each in activity.buckets)


async def _history_values(ctx: PageContext) -> TemplateValues:
    is_restated = ctx.has_late and not (ctx.past and ctx.past.is_entry)
    found = await (_restated_violations(ctx) if is_restated else _logged_violations(ctx))
    values: TemplateValues = {
        "violations": found[::-1][:SHOWN_ENTRIES],
        "recent": (await latest(ctx, Filters(), restate=True, limit=SHOWN_ENTRIES)).events,
    }
    if ctx.user is None:
        activity = await _activity(ctx)
        end = ctx.end_time()
        values |= {
            "buckets": activity.buckets,
            "chart": activity.buckets and charts.activity_chart(activity.step, activity.buckets, end),
            "ranges": {
                words: date.fromordinal(max(end.toordinal() - days, 1)).isoformat()
                for words, days in RANGES_IN_DAYS.items()
            },
        }
    return values


async def _logged_violations(ctx: PageContext) -> list[Item]:
    both = [
        *(await latest(ctx, Filters(outcome="flagged"), limit=SHOWN_ENTRIES)).events,
        *(await latest(ctx, Filters(outcome="refused"), limit=SHOWN_ENTRIES)).events,
    ]
    return sorted(both, key=lambda item: item.position)


async def _restated_violations(ctx: PageContext) -> list[Item]:
    """Find the last violations in order of time.

    The report begins with the oldest, so this halves the time in which to begin it until one page ends it.
    """
    at = ctx.reader.at.time
    ask = partial(violations, ctx.as_known, at=at, limit=SEARCHED_VIOLATIONS)
    page = await ask()
    too_few: list[Item] = []
    too_late = min(at or ctx.end_time(), ctx.query_context.ledger.state.head.latest) + timedelta(seconds=1)
    while page.next is not None and too_late - page.events[-1].effective_at > timedelta(seconds=1):
        middle = too_late - (too_late - page.events[-1].effective_at) / 2
        later = await ask(since=middle)
        if len(later.events) < SHOWN_ENTRIES:
            too_few = later.events
            too_late = middle
        else:
            page = later
    return page.events + [item for item in too_few if item not in page.events]


async def _activity(ctx: PageContext) -> Activity:
    """Count the events by the step of time that suits the chart.

    Each look with a finer step tells more exactly where the events begin, and so which step suits.
    """
    since = ctx.parameters.get("since")
    end = ctx.end_time()
    start = None if since is None else typed_time("Since", since, start=True)
    step: TimeStep = "year"
    while ctx.reader.position > 0 or ctx.has_late:
        activity = await count_activity(ctx.as_known, step, start, end)
        if not activity.buckets:
            break
        length = end - max(activity.buckets[0].start, start or activity.buckets[0].start)
        finer = charts.step_for(length)
        if not charts.is_finer(finer, step):
            return activity
        step = finer
    return Activity(step, [])


PAGES = [Page("", "overview.html", "since", show, table)]
