"""Entries as sentences, newest first: all of them, or those of one resource or one person."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from ledger.console.page_context import Context, Page, PageContext, Records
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


async def latest(visit: PageContext, filters: Filters, **paging: Any) -> Events:
    """The matches up to the page's time, newest first.

    A time stands for the last change before it. A refusal may have come after that change, so there
    the time is the limit, and not the position.
    """
    past, before = visit.past, None
    if past is not None and (past.is_entry or past.time is None):
        before = past.position + 1
    elif past is not None and past.time is not None:
        filters = replace(filters, until=min(past.time, filters.until or past.time))
    return await history.events(visit.context, filters, before=before, descending=True, **paging)


def record(item: Item) -> list[object]:
    return [*map(msgspec.to_builtins(item).get, COLUMNS), sentence(item)]


async def show(visit: PageContext) -> Context:
    """With `after` it is what the page's script asks for, to follow the log."""
    after = (
        convert(visit.given["after"], Position, "after", from_text=True) if "after" in visit.given else None
    )
    return await _list(visit, _chosen(visit), after)


async def show_of_subject(filters: Callable[[PageContext], Filters], visit: PageContext) -> Context:
    return await subject(visit, lambda: _list(visit, filters(visit)), outlives=True)


async def table(filters: Callable[[PageContext], Filters], visit: PageContext) -> Records:
    yield [(*COLUMNS, "sentence")]
    async for page in pages(visit.context, partial(latest, visit, filters(visit))):
        yield map(record, page.events)


async def _list(visit: PageContext, filters: Filters, after: int | None = None) -> Context:
    return {
        "page": await latest(
            visit, filters, after=after, limit=SHOWN_ENTRIES, cursor=visit.given.get("cursor")
        )
    }


def _chosen(visit: PageContext) -> Filters:
    given = visit.given
    return Filters(
        subtree=given.get("under"),
        principal=visit.principal("principal"),
        actor=visit.principal("actor"),
        type=given.get("type"),
        outcome=convert({"outcome": given.get("outcome")}, Filters).outcome,
        since=typed_time("From", given["since"], start=True) if "since" in given else None,
        until=typed_time("To", given["until"]) if "until" in given else None,
    )


def _about(visit: PageContext) -> Filters:
    """A group's history has its rows too, but a user's token may not ask for those."""
    id = visit.required("id")
    by_name = is_user(id) or (is_named_principal(id) and visit.user is None)
    return Filters(principal=id) if by_name else Filters(resource=id)


def _by(visit: PageContext) -> Filters:
    return Filters(actor=visit.required("id"))


_FILTERS = "under principal actor type outcome since until after cursor"

PAGES = [
    Page("timeline", "timeline.html", _FILTERS, show, partial(table, _chosen)),
    Page("history", "history.html", "id cursor", partial(show_of_subject, _about), partial(table, _about)),
    Page("deeds", "history.html", "id cursor", partial(show_of_subject, _by), partial(table, _by)),
]
