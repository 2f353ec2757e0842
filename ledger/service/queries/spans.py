"""The periods in which a principal had an action on a resource, whatever the route."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing
from functools import partial

from msgspec.structs import replace

from ledger.exporting.sentences import sentence
from ledger.model.entries import Entry, decode_entry, time_of
from ledger.model.errors import TooLarge
from ledger.model.events import Position
from ledger.model.facts import View
from ledger.service.access.visibility import Visibility
from ledger.service.integrity import proving
from ledger.service.queries.check import validate_check
from ledger.service.queries.engine.chunked_reader import in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.over_time import answers_of_each
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.history import item_of
from ledger.service.restating.viewpoint import Pin
from ledger.wire.audit import Cause, Span, Spans
from ledger.wire.history import Difference
from ledger.wire.questions import Check

MAX_UNPAGED_SPANS = 10_000
ENTRIES_AT_ONCE = 128


async def spans(
    context: QueryContext, asked: Check, limit: int | None = None, cursor: str | None = None
) -> Spans:
    """List the periods of access. Without a `limit` the answer is whole, or refused."""
    ledger = context.ledger
    validate_check(context, ledger.rules, asked)
    pager = Pager(Position, cursor, limit or MAX_UNPAGED_SPANS, "spans", ledger.name, asked)
    await context.end_due()
    position = context.last_of_list(pager)
    first = await _first_visible(context, asked.resource, pager.after or 0, position)
    [transitions], existed = await _transitions(context, [asked], first, position, 2 * pager.limit + 1)
    next_cursor = None
    if len(transitions) > 2 * pager.limit:
        if limit is None:
            raise TooLarge(f"is needed, since there are over {MAX_UNPAGED_SPANS:,} spans", field="limit")
        next_cursor = pager.cursor(Pin(position), transitions.pop())
    found = _paired(transitions, await _causes(context, transitions, position))
    answer = Spans(found, existed, next_cursor, position)
    if ledger.settings.mode == "record" or context.known_at is not None:
        answer.known_at = position
        answer.restated = context.timeline.has_late(position)
    return answer


async def spans_of_each(
    context: QueryContext, principals: Sequence[str], action: str, resource: str
) -> list[list[Span]]:
    """List all the periods of several principals. They share the reading of the past and of the log."""
    questions = [Check(principal, action, resource) for principal in principals]
    for asked in questions:
        validate_check(context, context.ledger.rules, asked)
    await context.end_due()
    position = context.last_known()
    first = await _first_visible(context, resource, 0, position)
    found, _ = await _transitions(context, questions, first, position, None)
    causes = await _causes(context, sorted(set().union(*found)), position)
    return [_paired(transitions, causes) for transitions in found]


async def _first_visible(context: QueryContext, resource: str, first: int, last: int) -> int:
    """Move the beginning of a list past what the caller may not see."""
    ledger, visibility = context.ledger, context.visibility
    visibility.require(resource, last)
    if visibility.user is not None and (node := ledger.state.node(resource)) is not None:
        first = max(first, node.created)  # What had this id earlier was something else.
        if (departure := ledger.state.departures.get(visibility.user)) is not None:
            # Nor does the list begin before the deletion of whoever had the user's name earlier.
            stored = await proving.entries(context.service, ledger, [min(first, last)])
            if not all(visibility.is_self(visibility.user, decode_entry(data)) for data in stored.values()):
                first = departure.happened
    return first


async def _transitions(
    context: QueryContext, questions: Sequence[Check], first: int, last: int, most: int | None
) -> tuple[list[list[int]], bool]:
    """For each question, the positions at which access opens and closes in turn. It stops if one has `most`.

    Also tells whether the resource ever existed.
    """
    ledger = context.ledger
    found = [list[int]() for _ in questions]
    existed = False

    def question(asked: Check, view: View) -> tuple[bool, bool]:
        if not context.visibility.reads(asked.resource, last):
            return False, False
        allowed = ledger.rules.check(view, asked.principal, asked.action, asked.resource, asked.kind)
        return allowed, view.node(asked.resource) is not None

    watched = [context.visibility.watching(partial(question, asked)) for asked in questions]
    async with aclosing(answers_of_each(context, first, last, watched)) as answers:
        async for index, position, (allowed, exists) in answers:
            existed |= exists
            transitions = found[index]
            if allowed != (len(transitions) % 2 == 1):
                transitions.append(position)
                if len(transitions) == most:
                    break
    return found, existed


def _paired(transitions: list[int], causes: Mapping[int, Cause]) -> list[Span]:
    found = []
    ends: list[int | None] = [*transitions[1::2], None]
    for start, end in zip(transitions[::2], ends, strict=False):
        opened = causes[start]
        if opened.type == "permission.revoked":
            opened = replace(opened, text=f"{opened.text}, which lifted a denial")
        found.append(Span(start, end, opened, None if end is None else causes[end]))
    return found


async def _causes(context: QueryContext, positions: Iterable[int], known_at: int) -> dict[int, Cause]:
    causes = {}
    async for some in in_chunks(positions, ENTRIES_AT_ONCE):
        verdicts = await context.timeline.changed_verdicts(some, known_at)
        stored = await proving.entries(context.service, context.ledger, some)
        entries = [decode_entry(data) for data in stored.values()]
        await context.visibility.prepare(entries)
        for entry in entries:
            position = entry.position
            if context.ledger.settings.mode == "record":
                entry = replace(entry, effective_at=time_of(entry))
            if (verdict := verdicts.get(position)) is not None:
                entry = replace(entry, outcome=verdict.outcome, reason=verdict.reason, detail=verdict.detail)
            causes[position] = _cause(context.visibility, entry)
    return causes


def _cause(visibility: Visibility, entry: Entry) -> Cause:
    if (seen := visibility.entry(entry)) is None:
        return Cause(entry.effective_at)
    item = item_of(visibility, seen, Difference())
    return Cause(
        effective_at=item.effective_at,
        actor=item.actor,
        type=item.type,
        text=sentence(item),
        note=item.note,
        flagged=item.outcome == "flagged",
        late=item.late,
    )
