"""Entries as sentences, newest first: all of them, or those of one resource or one person."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
from ledger.console.pages.subject import subject
from ledger.exporting.columns import COLUMNS
from ledger.exporting.sentences import sentence
from ledger.model.decoding import convert
from ledger.model.events import Position
from ledger.model.names import is_named_principal, is_user
from ledger.model.points import typed_time
from ledger.service.queries import history
from ledger.service.queries.history import Filters
from ledger.service.queries.holders import pages
from ledger.wire.history import Events, Item

SHOWN_ENTRIES = 50


async def latest(ctx: PageContext, filters: Filters, **paging: Any) -> Events:
    """Fetch the matches up to the page's time, the last to arrive first.

    A time stands for the last change before it. A refusal may have come after that change, so there the
    time is the limit, and not the position.
    """
    past = ctx.past
    if past is not None and not past.is_entry and past.time is not None:
        filters = replace(filters, until=min(past.time, filters.until or past.time))
    page = await history.events(ctx.as_known, filters, descending=True, **paging)
    ctx.lacks_verdicts |= page.pending
    return page


def record(item: Item) -> list[object]:
    return [*map(msgspec.to_builtins(item).get, COLUMNS), sentence(item)]


async def show(ctx: PageContext) -> TemplateValues:
    """Fill the timeline. The page's script asks for it with `after`, to follow the log."""
    after = (
        convert(ctx.parameters["after"], Position, "after", from_text=True)
        if "after" in ctx.parameters
        else None
    )
    return await _list(ctx, _form_filters(ctx), after)


async def show_of_subject(filters: Callable[[PageContext], Filters], ctx: PageContext) -> TemplateValues:
    return await subject(ctx, lambda: _list(ctx, filters(ctx)), outlives=True)


async def table(filters: Callable[[PageContext], Filters], ctx: PageContext) -> CsvRows:
    yield [(*COLUMNS, "sentence")]
    async for page in pages(ctx.query_context, partial(latest, ctx, filters(ctx))):
        yield map(record, page.events)


async def _list(ctx: PageContext, filters: Filters, after: int | None = None) -> TemplateValues:
    return {
        "page": await latest(
            ctx, filters, after=after, restate=True, limit=SHOWN_ENTRIES, cursor=ctx.parameters.get("cursor")
        )
    }


def _form_filters(ctx: PageContext) -> Filters:
    given = ctx.parameters
    return Filters(
        subtree=given.get("under"),
        principal=ctx.principal("principal"),
        actor=ctx.principal("actor"),
        type=given.get("type"),
        outcome=convert({"outcome": given.get("outcome")}, Filters).outcome,
        since=typed_time("From", given["since"], start=True) if "since" in given else None,
        until=typed_time("To", given["until"]) if "until" in given else None,
        late=convert(given["late"], bool, "late", from_text=True) if "late" in given else None,
        edits=convert(given["edits"], bool, "edits", from_text=True) if "edits" in given else None,
        event_id=given.get("event_id"),
        client=given.get("client"),
        context=given.get("context"),
    )


def _subject_filters(ctx: PageContext) -> Filters:
    """Choose the filters for the history of one resource, user or group.

    A group's history has its rows too, but a user's token may not ask for those.
    """
    id = ctx.required("id")
    by_name = is_user(id) or (is_named_principal(id) and ctx.user is None)
    return Filters(principal=id) if by_name else Filters(resource=id)


def _actor_filters(ctx: PageContext) -> Filters:
    return Filters(actor=ctx.required("id"))


_FILTERS = "under principal actor type outcome since until late edits event_id client context after cursor"

PAGES = [
    Page("timeline", "timeline.html", _FILTERS, show, partial(table, _form_filters)),
    Page(
        "history",
        "history.html",
        "id cursor",
        partial(show_of_subject, _subject_filters),
        partial(table, _subject_filters),
    ),
    Page(
        "deeds",
        "history.html",
        "id cursor",
        partial(show_of_subject, _actor_filters),
        partial(table, _actor_filters),
    ),
]
