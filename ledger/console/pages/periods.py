"""When each person had access to a resource, as bars on a time axis."""

import time
from bisect import bisect_right
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from ledger.console.charts import Axis
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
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


async def show(ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        users = await _users(ctx)
        lines = {}
        last = None
        deadline = time.monotonic() + SCAN_SECONDS
        for last in users[bisect_right(users, ctx.parameters.get("cursor", "")) :]:
            if found := await _spans(ctx, Check(last, ctx.action, ctx.required("id"))):
                lines[last] = found[-SHOWN_SPANS:]
            if len(lines) == SHOWN_USERS or time.monotonic() > deadline:
                break
        more = last is not None and last != users[-1]
        return {"lines": lines, "axis": _axis(ctx, lines.values()), "next": last if more else None}

    return await subject(ctx, fill, outlives=True)


async def periods_of(ctx: PageContext, asked: Check) -> TemplateValues:
    sees = ctx.query_context.visibility.reads(asked.resource, ctx.reader.at)
    found = (await _spans(ctx, asked))[-SHOWN_SPANS:] if sees else []
    entries = await ctx.entries(position for span in found for position in (span.from_, span.to))
    causes = {at: item_of(ctx.query_context.visibility, entry, Difference()) for at, entry in entries.items()}
    return {"spans": found, "axis": _axis(ctx, [found]), "causes": causes}


async def table(ctx: PageContext) -> CsvRows:
    """Yield the CSV rows of everyone's periods, or of one `principal`'s."""
    id = ctx.required("id")
    action = ctx.action
    principal = ctx.principal("principal")
    ends = (f"{end}_{part}" for end in ("opened", "closed") for part in ("at", "entry", "by", "how"))
    yield [("user", "action", "resource", *ends)]
    for user in [principal] if principal else await _users(ctx):
        yield [
            (user, action, id, *_cells(span.from_, span.opened), *_cells(span.to, span.closed))
            for span in await _spans(ctx, Check(user, action, id))
        ]


async def _users(ctx: PageContext) -> list[str]:
    return holders.ids_containing(
        ctx.reader, ctx.text, await holders.possible_holders(ctx.reader, ctx.required("id"), ctx.action)
    )


async def _spans(ctx: PageContext, asked: Check) -> list[Span]:
    """List the periods as they were known at the page's time: what ended later is still open."""

    def had_happened(position: int | None, cause: Cause | None) -> bool:
        return position is not None and cause is not None and ctx.had_happened(position, cause.effective_at)

    return [
        span if had_happened(span.to, span.closed) else replace(span, to=None, closed=None)
        async for page in holders.pages(ctx.query_context, partial(spans, ctx.as_known, asked))
        for span in page.spans
        if had_happened(span.from_, span.opened)
    ]


def _axis(ctx: PageContext, lines: Iterable[list[Span]]) -> Axis:
    end = (ctx.past and ctx.past.time) or datetime.now(UTC)
    return Axis(min([end, *(span.opened.effective_at for line in lines for span in line)]), end)


def _cells(position: int | None, cause: Cause | None) -> tuple[object, ...]:
    return (cause.effective_at, position, cause.actor, cause.text) if cause else (None,) * 4


PAGES = [Page("periods", "periods.html", "id action q cursor", show, table)]
