"""Who gained and who lost access between two points. The later one is the page's own time."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from datetime import date
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from ledger.console.moments import Moment, moment
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
from ledger.service.queries.diff import diff
from ledger.service.queries.engine.chunked_reader import RUN_ITEMS
from ledger.service.queries.holders import pages
from ledger.wire.audit import Diff, add_page

DEFAULT_DAYS = 30
SHOWN_PAIRS = 10_000
GATHERING_SECONDS = 2.0


class AccessChange(NamedTuple):
    """The resources on which just the same people gained, and the same lost."""

    resources: list[str]
    gained: tuple[str, ...]
    lost: tuple[str, ...]


async def show(ctx: PageContext) -> TemplateValues:
    start, fetch = await _comparison(ctx)
    whole = await fetch(limit=RUN_ITEMS, cursor=ctx.parameters.get("cursor"))
    deadline = time.monotonic() + GATHERING_SECONDS
    while whole.next and len(whole.gained) + len(whole.lost) < SHOWN_PAIRS and time.monotonic() < deadline:
        add_page(whole, await fetch(limit=RUN_ITEMS, cursor=whole.next))
    return {
        "start": start,
        "diff": whole,
        "changes": _group_changes(whole),
        "gainers": len({each.user for each in whole.gained}),
        "losers": len({each.user for each in whole.lost}),
    }


async def table(ctx: PageContext) -> CsvRows:
    _, fetch = await _comparison(ctx)
    yield [("resource", "action", "change", "user", "open_to_before", "open_to_after")]
    async for page in pages(ctx.query_context, fetch):
        rows = [
            *((each.resource, ctx.action, "public", None, each.before, each.after) for each in page.public),
            *((each.resource, ctx.action, "gained", each.user, None, None) for each in page.gained),
            *((each.resource, ctx.action, "lost", each.user, None, None) for each in page.lost),
        ]
        yield sorted(rows, key=itemgetter(0))


async def _comparison(ctx: PageContext) -> tuple[Moment | None, Callable[..., Awaitable[Diff]]]:
    """Return where the comparison starts, and a function that fetches a page of it.

    The default for `from` goes into the page's parameters, so its form and its links have it.
    """
    end = ctx.end_time()
    default = date.fromordinal(max(end.toordinal() - DEFAULT_DAYS, 1)).isoformat()
    start = await moment(ctx.query_context, "From", ctx.parameters.setdefault("from", default), start=True)
    first = None if start is None else start.viewpoint
    under = ctx.parameters.get("under")
    principal = ctx.principal("principal")
    return start, partial(
        diff, ctx.query_context, ctx.action, first, ctx.reader.at, under=under, principal=principal
    )


def _group_changes(whole: Diff) -> list[AccessChange]:
    users: defaultdict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, pairs in enumerate((whole.gained, whole.lost)):
        for each in pairs:
            users[each.resource][side].append(each.user)
    changes: dict[object, AccessChange] = {}
    for resource in sorted(users):
        gained, lost = map(tuple, users[resource])
        changes.setdefault((gained, lost), AccessChange([], gained, lost)).resources.append(resource)
    return list(changes.values())


PAGES = [Page("compare", "compare.html", "from action under principal cursor", show, table)]
