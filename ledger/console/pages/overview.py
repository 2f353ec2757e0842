"""The ledger at a glance: activity, what needs a look, and whether the log can be trusted."""

from datetime import UTC, date, datetime

from ledger.console import charts
from ledger.console.page_context import Context, Page, PageContext, Records
from ledger.console.pages.timeline import latest
from ledger.model.errors import Unavailable
from ledger.model.points import typed_time
from ledger.service.queries import history
from ledger.service.queries.history import Filters
from ledger.wire.history import Activity, Step
from projections.engine import builds

SHOWN_ENTRIES = 6
RANGES_IN_DAYS = {"A year": 365, "90 days": 90, "30 days": 30}


async def show(visit: PageContext) -> Context:
    """The state of the log is shown also while the history cannot be read. That is when it matters most."""
    service, ledger = visit.context.service, visit.context.ledger
    context: Context = {}
    if visit.user is None:
        context |= {
            "integrity": service.background_verifier.integrity(ledger),
            "guards": service.background_verifier.guards,
            "witnesses": service.witnesses.describe(ledger),
            "projections": await builds.statuses(service.db, ledger.name),
        }
    try:
        context |= await _happenings(visit)
    except Unavailable as error:
        context |= {"no_history": error}
    return context


async def table(visit: PageContext) -> Records:
    activity = await _activity(visit)
    yield [(activity.step, "applied", "flagged", "refused")]
    yield ((each.start, each.applied, each.flagged, each.refused) for each in activity.buckets)


async def _happenings(visit: PageContext) -> Context:
    odd = [
        *(await latest(visit, Filters(outcome="flagged"), limit=SHOWN_ENTRIES)).events,
        *(await latest(visit, Filters(outcome="refused"), limit=SHOWN_ENTRIES)).events,
    ]
    context: Context = {
        "odd": sorted(odd, key=lambda item: -item.position)[:SHOWN_ENTRIES],
        "recent": (await latest(visit, Filters(), limit=SHOWN_ENTRIES)).events,
    }
    if visit.user is None:
        activity, end = await _activity(visit), _end(visit)
        context |= {
            "buckets": activity.buckets,
            "chart": activity.buckets and charts.activity_chart(activity.step, activity.buckets, end),
            "ranges": {
                words: date.fromordinal(max(end.toordinal() - days, 1)).isoformat()
                for words, days in RANGES_IN_DAYS.items()
            },
        }
    return context


async def _activity(visit: PageContext) -> Activity:
    """Each look with a finer step tells more exactly where the events begin, and so which step suits."""
    since, end = visit.given.get("since"), _end(visit)
    start = None if since is None else typed_time("Since", since, start=True)
    step: Step = "year"
    while visit.reader.position > 0:
        activity = await history.activity(visit.context, step, start, end)
        if not activity.buckets:
            break
        length = end - max(activity.buckets[0].start, start or activity.buckets[0].start)
        if not charts.is_finer(finer := charts.step_for(length), step):
            return activity
        step = finer
    return Activity(step, [])


def _end(visit: PageContext) -> datetime:
    return (visit.past and visit.past.time) or datetime.now(UTC)


PAGES = [Page("", "overview.html", "since", show, table)]
