"""Submitting events."""

from functools import partial
from typing import Annotated

from aiohttp import web
from msgspec import Meta
from msgspec.structs import replace

from ledger.api.http.parameters import Atomic, Query
from ledger.api.http.request_context import JSON, LARGE_BODY_BYTES, RequestContext, decoded
from ledger.api.http.responses import Answer, Reply, problem, problem_response
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.decoding import decode_events
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.names import check_name
from ledger.model.validation import refuse_huge
from ledger.service.integrity import proving
from ledger.service.result_warnings import Warnings
from ledger.wire.ledgers import Result, Results, result_of

routes = Routes()

JSON_LINES = (
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonl",
    "application/x-jsonl",
    "application/jsonlines",
    "application/x-jsonlines",
    "application/json-lines",
)
_REFUSAL_STATUS = {"forbidden": 403, "not_found": 404, "conflict": 409, "aborted": 409}


class SubmitQuery(Query, kw_only=True):
    atomic: Atomic = False
    receipt: Annotated[bool, Meta(description="Return each entry's bytes and its proof")] = False


@routes.add(
    "POST",
    f"{LEDGER}/events",
    "submit",
    query=SubmitQuery,
    body=Event | list[Event],
    response=Result,
    status=201,
)
async def submit_events(ctx: RequestContext[SubmitQuery]) -> Answer:
    """Submit one event, or a batch as an array or as JSON Lines.

    One event answers 201, or 403, 404 or 409 if it is refused. A batch answers 200 with a result
    for each event. If any event is invalid the answer is 422, and nothing is logged.
    """
    data = await ctx.read(JSON, *JSON_LINES)
    key = _idempotency_key(ctx.request)
    events, is_batch = await decoded(data, partial(_events, ctx.request.content_type != JSON, key))
    warnings = Warnings(ctx.ledger, ctx.caller.user)
    entries = await ctx.service.submit(
        ctx.caller,
        ctx.ledger,
        events,
        atomic=ctx.query.atomic,
        numbered=is_batch,
        one_key=key is not None,
        observe=warnings.observe,
    )
    await warnings.look_for_claims(ctx.service, entries)
    visibility = ctx.query_context().visibility
    results = [result_of(visibility.result(entry), warnings.of(entry)) for entry in entries]
    if ctx.query.receipt:
        receipts = await proving.receipts(ctx.service, ctx.ledger, [entry.position for entry in entries])
        for entry, result, receipt in zip(entries, results, receipts, strict=True):
            result.receipt = receipt if visibility.may_have_bytes(entry) else None
    return Reply(Results(results)) if is_batch else _single(results[0])


def _events(as_lines: bool, key: str | None, data: bytes) -> tuple[list[Event], bool]:
    """Decode a body's events, and tell whether they are a batch."""
    body = decode_events(data, as_lines=as_lines)
    is_batch = isinstance(body, list)
    events = body if isinstance(body, list) else [body]
    if len(data) > LARGE_BODY_BYTES:
        refuse_huge(events, numbered=is_batch)
    return (events if key is None else _with_ids(events, key, is_batch)), is_batch


def _single(result: Result) -> Answer:
    if result.outcome != "refused" or result.reason is None:
        return Reply(result, 201)
    document = problem(_REFUSAL_STATUS[result.reason], result.detail or result.reason)
    document.position = result.position
    document.outcome = result.outcome
    document.reason = result.reason
    document.late = result.late
    document.receipt = result.receipt
    document.warnings = result.warnings
    return problem_response(document)


def _idempotency_key(request: web.Request) -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None:
        if len(key) > 2 and key[0] == key[-1] == '"':  # The IETF draft quotes it; most clients do not.
            key = key[1:-1]
        check_name("Idempotency-Key", key)
    return key


def _with_ids(events: list[Event], key: str, is_batch: bool) -> list[Event]:
    """Give the events ids from an `Idempotency-Key`.

    The key is a single event's id. In a batch, an event with no id gets KEY#INDEX.
    """
    if is_batch:
        return [
            replace(event, id=f"{key}#{i}") if event.id is None else event for i, event in enumerate(events)
        ]
    if events[0].id not in (None, key):
        raise Invalid("differs from the Idempotency-Key header, which means the same", field="id")
    return [replace(events[0], id=key)]
