"""Who gained and who lost access between two points. The later one is the page's own time."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from ledger.console.moments import Moment, moment
from ledger.console.page_context import Context, Page, PageContext, Records
from ledger.service.queries.diff import diff
from ledger.service.queries.engine.chunked_reader import RUN_ITEMS
from ledger.service.queries.holders import pages
from ledger.wire.audit import Diff

DEFAULT_DAYS = 30
SHOWN_PAIRS = 10_000
GATHERING_SECONDS = 2.0


class Shift(NamedTuple):
    """The resources on which just the same people gained, and the same lost."""

    resources: list[str]
    gained: tuple[str, ...]
    lost: tuple[str, ...]


async def show(visit: PageContext) -> Context:
    start, fetch = await _asked(visit)
    whole = await fetch(limit=RUN_ITEMS, cursor=visit.given.get("cursor"))
    deadline = time.monotonic() + GATHERING_SECONDS
    while whole.next and len(whole.gained) + len(whole.lost) < SHOWN_PAIRS and time.monotonic() < deadline:
        page = await fetch(limit=RUN_ITEMS, cursor=whole.next)
        whole.gained += page.gained
        whole.lost += page.lost
        whole.public += page.public
        whole.next = page.next
    return {
        "start": start,
        "diff": whole,
        "shifts": _shifts(whole),
        "gainers": len({each.user for each in whole.gained}),
        "losers": len({each.user for each in whole.lost}),
    }


async def table(visit: PageContext) -> Records:
    _, fetch = await _asked(visit)
    yield [("resource", "action", "change", "user", "open_to_before", "open_to_after")]
    async for page in pages(visit.context, fetch):
        rows = [
            *((each.resource, visit.action, "public", None, each.before, each.after) for each in page.public),
            *((each.resource, visit.action, "gained", each.user, None, None) for each in page.gained),
            *((each.resource, visit.action, "lost", each.user, None, None) for each in page.lost),
        ]
        yield sorted(rows, key=itemgetter(0))


async def _asked(visit: PageContext) -> tuple[Moment | None, Callable[..., Awaitable[Diff]]]:
    """The default for `from` goes into the page's parameters, so its form and its links have it."""
    end = (visit.past and visit.past.time) or datetime.now(UTC)
    default = date.fromordinal(max(end.toordinal() - DEFAULT_DAYS, 1)).isoformat()
    start = await moment(visit.context, "From", visit.given.setdefault("from", default))
    first = visit.context.ledger.size - 1 if start is None else start.position
    under, principal = visit.given.get("under"), visit.principal("principal")
    return start, partial(
        diff, visit.context, visit.action, first, visit.reader.position, under=under, principal=principal
    )


def _shifts(whole: Diff) -> list[Shift]:
    users: defaultdict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, pairs in enumerate((whole.gained, whole.lost)):
        for each in pairs:
            users[each.resource][side].append(each.user)
    shifts: dict[object, Shift] = {}
    for resource in sorted(users):
        gained, lost = map(tuple, users[resource])
        shifts.setdefault((gained, lost), Shift([], gained, lost)).resources.append(resource)
    return list(shifts.values())


PAGES = [Page("compare", "compare.html", "from action under principal cursor", show, table)]
