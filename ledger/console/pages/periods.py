"""When each person had access to a resource, as bars on a time axis."""

import time
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from ledger.console.charts import Axis
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
from ledger.console.pages.subject import subject
from ledger.service.queries import holders
from ledger.service.queries.engine.chunked_reader import in_chunks
from ledger.service.queries.engine.scan import SCAN_SECONDS
from ledger.service.queries.history import item_of
from ledger.service.queries.spans import spans_of_each
from ledger.wire.audit import Cause, Span
from ledger.wire.history import Difference
from ledger.wire.questions import Check

SHOWN_USERS = 40
SHOWN_SPANS = 200  # The latest of each user.
USERS_AT_ONCE = 500


async def show(ctx: PageContext) -> TemplateValues:
    async def fill() -> TemplateValues:
        users = await _users(ctx)
        lines = {}
        last = None
        deadline = time.monotonic() + SCAN_SECONDS
        async for some in in_chunks(
            users[bisect_right(users, ctx.parameters.get("cursor", "")) :], SHOWN_USERS
        ):
            for last, found in (await _spans(ctx, some, ctx.action, ctx.required("id"))).items():
                if found:
                    lines[last] = found[-SHOWN_SPANS:]
                if len(lines) == SHOWN_USERS:
                    break
            if len(lines) == SHOWN_USERS or time.monotonic() > deadline:
                break
        more = last is not None and last != users[-1]
        return {"lines": lines, "axis": _axis(ctx, lines.values()), "next": last if more else None}

    return await subject(ctx, fill, outlives=True)


async def periods_of(ctx: PageContext, asked: Check) -> TemplateValues:
    sees = ctx.query_context.visibility.reads(asked.resource, ctx.reader.at)
    of_each = await _spans(ctx, [asked.principal], asked.action, asked.resource) if sees else {}
    found = of_each.get(asked.principal, [])[-SHOWN_SPANS:]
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
    async for some in in_chunks([principal] if principal else await _users(ctx), USERS_AT_ONCE):
        yield [
            (user, action, id, *_cells(span.from_, span.opened), *_cells(span.to, span.closed))
            for user, found in (await _spans(ctx, some, action, id)).items()
            for span in found
        ]


async def _users(ctx: PageContext) -> list[str]:
    return holders.ids_containing(
        ctx.reader, ctx.text, await holders.possible_holders(ctx.reader, ctx.required("id"), ctx.action)
    )


async def _spans(ctx: PageContext, users: Sequence[str], action: str, id: str) -> dict[str, list[Span]]:
    """List each user's periods as they were known at the page's time: what ended later is still open."""

    def had_happened(position: int | None, cause: Cause | None) -> bool:
        return position is not None and cause is not None and ctx.had_happened(position, cause.effective_at)

    def as_known(spans: list[Span]) -> list[Span]:
        return [
            span if had_happened(span.to, span.closed) else replace(span, to=None, closed=None)
            for span in spans
            if had_happened(span.from_, span.opened)
        ]

    return dict(zip(users, map(as_known, await spans_of_each(ctx.as_known, users, action, id)), strict=True))


def _axis(ctx: PageContext, lines: Iterable[list[Span]]) -> Axis:
    end = ctx.end_time()
    return Axis(min([end, *(span.opened.effective_at for line in lines for span in line)]), end)


def _cells(position: int | None, cause: Cause | None) -> tuple[object, ...]:
    return (cause.effective_at, position, cause.actor, cause.text) if cause else (None,) * 4


PAGES = [Page("periods", "periods.html", "id action q cursor", show, table)]
