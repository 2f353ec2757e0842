"""What happened: the list of entries, one entry, the stream, and activity over time."""

import asyncio
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from ledger.api.call import Call
from ledger.api.questions import reading
from ledger.api.responses import HEADERS
from ledger.api.routing import LEDGER, ReadQuery, Routes
from ledger.model.decoding import convert
from ledger.model.entries import Outcome
from ledger.model.errors import Invalid, LedgerError
from ledger.model.events import Position
from ledger.model.points import parse_time
from ledger.service.queries import history
from ledger.service.queries.history import Filters
from ledger.wire.history import Activity, Events, Item, Step

routes = Routes()

EVENT_STREAM = "text/event-stream"
WATCH_SECONDS = 0.25
HEARTBEAT_SECONDS = 15.0

_encode = msgspec.json.Encoder().encode

Since = Annotated[str, Meta(description="An RFC 3339 time: `effective_at` is not earlier")]
Until = Annotated[str, Meta(description="An RFC 3339 time: `effective_at` is not later")]


class FilterQuery(ReadQuery, kw_only=True):
    resource: Annotated[str, Meta(description="Entries that name it, or changed it from above")] | None = None
    subtree: Annotated[str, Meta(description="The same for it and all that lay below it then")] | None = None
    principal: Annotated[str, Meta(description="Entries that name it, not as the actor")] | None = None
    actor: str | None = None
    type: str | None = None
    outcome: Outcome | None = None
    since: Since | None = None
    until: Until | None = None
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
        )


class EventsQuery(FilterQuery, kw_only=True):
    before: Annotated[Position, Meta(description="Only smaller positions")] | None = None
    order: Literal["asc", "desc"] = "asc"
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    cursor: Annotated[str, Meta(description="The last page's `next`")] | None = None


class StreamQuery(FilterQuery, kw_only=True):
    order: Literal["asc"] = "asc"


class ActivityQuery(ReadQuery, kw_only=True):
    step: Step = "day"
    since: Since | None = None
    until: Until | None = None


@routes.add("GET", f"{LEDGER}/events", "audit", query=EventsQuery, response=Events)
async def events(call: Call[EventsQuery]) -> Events:
    """The entries that pass every filter, with what each changed."""
    q = call.query
    return await history.events(
        reading(call),
        q.filters(),
        after=q.after,
        before=q.before,
        descending=q.order == "desc",
        limit=q.limit,
        cursor=q.cursor,
        fresh=q.consistency == "fresh",
    )


@routes.add(
    "GET", f"{LEDGER}/events/stream", "audit", query=StreamQuery, response=Item, media_type=EVENT_STREAM
)
async def stream(call: Call[StreamQuery]) -> web.StreamResponse:
    """The same as server-sent events, each with its position as its id. `Last-Event-ID` overrides `after`."""
    filters, field, after = call.query.filters(), "after", call.query.after
    if last := call.request.headers.get("Last-Event-ID"):
        field = "Last-Event-ID"
        after = _position(field, last)
    if after is not None and after >= call.ledger.size:
        raise Invalid(f"{field}: position {after} has not been reached; the last is {call.ledger.size - 1}")
    history.validate(reading(call), filters, after)

    response = web.StreamResponse(
        headers={**HEADERS, "Content-Type": EVENT_STREAM, "X-Accel-Buffering": "no"}
    )
    with suppress(ConnectionError):
        await response.prepare(call.request)
        try:
            await _send_while_wanted(call, response, filters, after)
        finally:
            await _end(call.request, response)
    return response


@routes.add("GET", f"{LEDGER}/events/{{position}}", "audit", response=Item)
async def entry(call: Call[ReadQuery]) -> Item:
    """One entry, as the list shows it."""
    return await history.item_at(reading(call), _position("position", call.request.match_info["position"]))


@routes.add("GET", f"{LEDGER}/activity", "audit", query=ActivityQuery, response=Activity)
async def activity(call: Call[ActivityQuery]) -> Activity:
    """How many events of each outcome took effect in each step of time, in UTC. Hours count whole."""
    q = call.query
    return await history.activity(reading(call), q.step, _time("since", q.since), _time("until", q.until))


async def _send_while_wanted(
    call: Call[StreamQuery], response: web.StreamResponse, filters: Filters, after: int | None
) -> None:
    """The sender may be stuck behind a reader that takes nothing, so it is watched from outside.

    An error of the ledger's just ends the stream. The client's next request is told what is wrong.
    """

    async def send() -> None:
        async with aclosing(history.follow(reading(call), filters, after)) as pages:
            async for items in pages:
                await response.write(
                    b"".join(b"id: %d\ndata: %b\n\n" % (i.position, _encode(i)) for i in items)
                )

    async def beat() -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            await response.write(b":\n\n")

    tasks = [asyncio.create_task(send()), asyncio.create_task(beat())]
    try:
        with suppress(LedgerError):
            while call.request.transport is not None and not call.service.stopping.is_set():
                call.service.admit(call.caller)
                for task in (await asyncio.wait(tasks, timeout=WATCH_SECONDS))[0]:
                    task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _end(request: web.Request, response: web.StreamResponse) -> None:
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
