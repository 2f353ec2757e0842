"""When each person had access to a resource, as bars on a time axis."""

import time
from bisect import bisect_right
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from ledger.console.charts import Axis
from ledger.console.page_context import Context, Page, PageContext, Records
from ledger.console.pages.subject import subject
from ledger.service.queries import holders
from ledger.service.queries.engine.scan import SCAN_SECONDS
from ledger.service.queries.history import item_of
from ledger.service.queries.spans import spans
from ledger.wire.audit import Cause, Span
from ledger.wire.history import Difference
from ledger.wire.questions import Check

SHOWN_USERS = 40
SHOWN_SPANS = 200  # The latest of each user.


async def show(visit: PageContext) -> Context:
    async def fill() -> Context:
        users = await _users(visit)
        lines, last, deadline = {}, None, time.monotonic() + SCAN_SECONDS
        for last in users[bisect_right(users, visit.given.get("cursor", "")) :]:
            if found := await _spans(visit, Check(last, visit.action, visit.required("id"))):
                lines[last] = found[-SHOWN_SPANS:]
            if len(lines) == SHOWN_USERS or time.monotonic() > deadline:
                break
        more = last is not None and last != users[-1]
        return {"lines": lines, "axis": _axis(visit, lines.values()), "next": last if more else None}

    return await subject(visit, fill, outlives=True)


async def periods_of(visit: PageContext, asked: Check) -> Context:
    sees = visit.context.visibility.reads(asked.resource, visit.reader.position)
    found = (await _spans(visit, asked))[-SHOWN_SPANS:] if sees else []
    entries = await visit.entries(position for span in found for position in (span.from_, span.to))
    causes = {at: item_of(visit.context.visibility, entry, Difference()) for at, entry in entries.items()}
    return {"spans": found, "axis": _axis(visit, [found]), "causes": causes}


async def table(visit: PageContext) -> Records:
    """Of everyone, or of one `principal`."""
    id, action, principal = visit.required("id"), visit.action, visit.principal("principal")
    ends = (f"{end}_{part}" for end in ("opened", "closed") for part in ("at", "entry", "by", "how"))
    yield [("user", "action", "resource", *ends)]
    for user in [principal] if principal else await _users(visit):
        yield [
            (user, action, id, *_cells(span.from_, span.opened), *_cells(span.to, span.closed))
            for span in await _spans(visit, Check(user, action, id))
        ]


async def _users(visit: PageContext) -> list[str]:
    return holders.having(visit.text, await holders.ever(visit.reader, visit.required("id"), visit.action))


async def _spans(visit: PageContext, asked: Check) -> list[Span]:
    """As they were known at the page's time: what ended later is still open."""
    position = visit.reader.position
    return [
        span if span.to is not None and span.to <= position else replace(span, to=None, closed=None)
        async for page in holders.pages(visit.context, partial(spans, visit.context, asked))
        for span in page.spans
        if span.from_ <= position
    ]


def _axis(visit: PageContext, lines: Iterable[list[Span]]) -> Axis:
    end = (visit.past and visit.past.time) or datetime.now(UTC)
    return Axis(min([end, *(span.opened.effective_at for line in lines for span in line)]), end)


def _cells(position: int | None, cause: Cause | None) -> tuple[object, ...]:
    return (cause.effective_at, position, cause.actor, cause.text) if cause else (None,) * 4


PAGES = [Page("periods", "periods.html", "id action q cursor", show, table)]
