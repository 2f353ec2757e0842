"""What happened: the list of entries, one entry, the stream, and activity over time."""

import asyncio
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from ledger.api.http.parameters import Cursor, KnownAt, ReadQuery, Since, Until
from ledger.api.http.request_context import RequestContext
from ledger.api.http.responses import HEADERS
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.decoding import convert
from ledger.model.entries import Outcome
from ledger.model.errors import Invalid, LedgerError
from ledger.model.events import Position
from ledger.model.points import parse_time
from ledger.service.queries import history
from ledger.service.queries.activity import activity as count_activity
from ledger.service.queries.history import Filters
from ledger.wire.history import Activity, Events, Item, TimeStep

routes = Routes()

EVENT_STREAM = "text/event-stream"
WATCH_SECONDS = 0.25
HEARTBEAT_SECONDS = 15.0

_encode = msgspec.json.Encoder().encode

Restate = Annotated[
    bool, Meta(description="Add `restated` to entries whose verdict differs in order of time")
]


class FilterQuery(ReadQuery, kw_only=True):
    resource: Annotated[str, Meta(description="Entries that name it, or changed it from above")] | None = None
    subtree: Annotated[str, Meta(description="The same for it and all that lay below it then")] | None = None
    principal: Annotated[str, Meta(description="Entries that name it, not as the actor")] | None = None
    actor: str | None = None
    type: str | None = None
    outcome: Outcome | None = None
    since: Since | None = None
    until: Until | None = None
    late: Annotated[bool, Meta(description="Only entries that arrived late, or only the others")] | None = (
        None
    )
    edits: Annotated[bool, Meta(description="Only `resource.updated`, or all but that")] | None = None
    event_id: Annotated[str, Meta(description="The event's own `id`")] | None = None
    client: Annotated[str, Meta(description="The name or the id of the token that sent it")] | None = None
    context: Annotated[str, Meta(description="A key, a value or KEY=VALUE in its `context`")] | None = None
    after: Annotated[Position, Meta(description="Only greater positions")] | None = None

    def filters(self) -> Filters:
        return Filters(
            resource=self.resource,
            subtree=self.subtree,
            principal=self.principal,
            actor=self.actor,
            type=self.type,
            outcome=self.outcome,
            since=_time("since", self.since),
            until=_time("until", self.until),
            late=self.late,
            edits=self.edits,
            event_id=self.event_id,
            client=self.client,
            context=self.context,
        )


class EntryQuery(ReadQuery, kw_only=True):
    restate: Restate = False
    known_at: KnownAt | None = None


class EventsQuery(FilterQuery, kw_only=True):
    restate: Restate = False
    known_at: KnownAt | None = None
    before: Annotated[Position, Meta(description="Only smaller positions")] | None = None
    order: Literal["asc", "desc"] = "asc"
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    cursor: Cursor | None = None


class StreamQuery(FilterQuery, kw_only=True):
    order: Literal["asc"] = "asc"


class ActivityQuery(ReadQuery, kw_only=True):
    known_at: KnownAt | None = None
    step: TimeStep = "day"
    since: Since | None = None
    until: Until | None = None


@routes.add("GET", f"{LEDGER}/events", "audit", query=EventsQuery, response=Events)
async def events(ctx: RequestContext[EventsQuery]) -> Events:
    """The entries that pass every filter, with what each changed."""
    query = ctx.query
    return await history.events(
        ctx.query_context(),
        query.filters(),
        after=query.after,
        before=query.before,
        descending=query.order == "desc",
        limit=query.limit,
        cursor=query.cursor,
        fresh=query.consistency == "fresh",
        restate=ctx.query.restate,
    )


@routes.add(
    "GET", f"{LEDGER}/events/stream", "audit", query=StreamQuery, response=Item, media_type=EVENT_STREAM
)
async def stream(ctx: RequestContext[StreamQuery]) -> web.StreamResponse:
    """The same as server-sent events, each with its position as its id. `Last-Event-ID` overrides `after`."""
    filters = ctx.query.filters()
    field = "after"
    after = ctx.query.after
    if last := ctx.request.headers.get("Last-Event-ID"):
        field = "Last-Event-ID"
        after = _position(field, last)
    if after is not None and after >= ctx.ledger.size:
        raise Invalid(
            f"position {after} has not been reached; the last is {ctx.ledger.size - 1}", field=field
        )
    history.validate(ctx.query_context(), filters, after)

    response = web.StreamResponse(
        headers={**HEADERS, "Content-Type": EVENT_STREAM, "X-Accel-Buffering": "no"}
    )
    with suppress(ConnectionError):
        await response.prepare(ctx.request)
        try:
            await _stream_entries(ctx, response, filters, after)
        finally:
            await _end_stream(ctx.request, response)
    return response


@routes.add("GET", f"{LEDGER}/events/{{position}}", "audit", query=EntryQuery, response=Item)
async def entry(ctx: RequestContext[EntryQuery]) -> Item:
    """One entry, as the list shows it."""
    position = _position("position", ctx.request.match_info["position"])
    return await history.item_at(ctx.query_context(), position, restate=ctx.query.restate)


@routes.add("GET", f"{LEDGER}/activity", "audit", query=ActivityQuery, response=Activity)
async def activity(ctx: RequestContext[ActivityQuery]) -> Activity:
    """How many events of each outcome took effect in each step of time, in UTC. Hours count whole."""
    query = ctx.query
    return await count_activity(
        ctx.query_context(), query.step, _time("since", query.since), _time("until", query.until)
    )


async def _stream_entries(
    ctx: RequestContext[StreamQuery], response: web.StreamResponse, filters: Filters, after: int | None
) -> None:
    """Send entries and heartbeats until the client leaves, its token ends or the service stops.

    The sender may be stuck behind a reader that takes nothing, so it is watched from outside.

    An error of the ledger's just ends the stream. The client's next request is told what is wrong.
    """

    async def send() -> None:
        async with aclosing(history.follow(ctx.query_context(), filters, after)) as pages:
            async for items in pages:
                await response.write(
                    b"".join(b"id: %d\ndata: %b\n\n" % (i.position, _encode(i)) for i in items)
                )

    async def send_heartbeats() -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            await response.write(b":\n\n")

    tasks = [asyncio.create_task(send()), asyncio.create_task(send_heartbeats())]
    try:
        with suppress(LedgerError):
            while ctx.request.transport is not None and not ctx.service.stopping.is_set():
                ctx.service.admit(ctx.caller, ctx.ledger)
                done, _ = await asyncio.wait(tasks, timeout=WATCH_SECONDS)
                for task in done:
                    task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _end_stream(request: web.Request, response: web.StreamResponse) -> None:
    if (transport := request.transport) is None:
        return
    if transport.get_write_buffer_size() > 0:  # The reader is not keeping up, and nobody waits for it.
        transport.abort()
    else:
        await response.write_eof()


def _time(field: str, text: str | None) -> datetime | None:
    return None if text is None else parse_time(field, text)


def _position(field: str, text: str) -> int:
    return convert(text, Position, field, from_text=True)
