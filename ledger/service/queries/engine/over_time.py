"""Questions that span a period: every answer along the way, and what differs between two viewpoints."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from typing import TypeVar

from ledger.model.facts import WHOLE, View
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.restating.timeline import Segment
from ledger.service.restating.viewpoint import Viewpoint
from ledger.timeline.journal import Walk
from ledger.timeline.steps import FIRST, LAST, Key, key_at
from projections.read.delta import Delta, delta_between, expired_links

STEPS_AT_ONCE = 64

_T = TypeVar("_T")


async def answers_over_time(
    context: QueryContext, first: int, known_at: int, question: Callable[[View], _T]
) -> AsyncGenerator[tuple[int, _T], None]:
    """The answer after the entry at `first`, and after each later one that changed anything which it read.

    The entries are those up to `known_at`, in the order in which they happened.
    """
    async with aclosing(answers_of_each(context, first, known_at, [question])) as answers:
        async for _, position, answer in answers:
            yield position, answer


async def answers_of_each(
    context: QueryContext, first: int, known_at: int, questions: Sequence[Callable[[View], _T]]
) -> AsyncGenerator[tuple[int, int, _T], None]:
    """As `answers_over_time` for many questions, which share what is loaded. The index comes first."""
    ledger = context.ledger
    async for segment in context.timeline.segments(first, known_at):
        if segment.stretch is not None:
            for index, question in enumerate(questions):
                for position, answer in await _answers_in_stretch(context, segment, first, question):
                    yield index, position, answer
            continue
        start = max(first, segment.first - 1)  # The state that the last stretch ended in.
        last = min(segment.last, ledger.state.head.changed)
        answers = context.service.past.answers(
            ledger.name, start, last, ledger.state.sits_in_owner, questions
        )
        async with aclosing(answers):
            async for each in answers:
                yield each


async def members_in_stretches(context: QueryContext, groups: list[str], known_at: int) -> set[str]:
    """Whoever joined or left these groups in a disturbed stretch. `WHOLE` is the group of all users."""
    found = set[str]()
    async for segment in context.timeline.segments(0, known_at):
        if segment.stretch is not None:
            async with context.timeline.open(segment, LAST) as (_, journal):
                async for some in in_chunks(groups, STEPS_AT_ONCE):
                    for group in some:
                        changes = journal.history("users" if group == WHOLE else "members", group)
                        found.update(member for _, member, _ in changes)
    return found


async def delta_of(ends: tuple[ChunkedReader, ChunkedReader]) -> Delta:
    """The facts that differ between two ends, and perhaps some that do not."""
    context = ends[0].context
    ledger = context.ledger
    one, other = [await _anchor(context, end.at) for end in ends]
    first, last = sorted(min(position, ledger.state.head.changed) for position, _, _ in (one, other))
    delta = await delta_between(context.service.history_db, ledger.name, first, last)
    expired_by = max((end.at.expired_by for end in ends if end.at.expired_by is not None), default=None)
    if expired_by is not None:
        for position in {first, last}:
            delta.links += await expired_links(context.service.history_db, ledger.name, position, expired_by)
    if one[1] is None and other[1] is None:
        return delta
    shared = min(one[2], other[2]) if one[1] == other[1] and expired_by is None else FIRST
    ids, links = {*delta.before, *delta.after}, set(delta.links)
    for _, segment, key in (one, other):
        if segment is not None:
            async with context.timeline.open(segment, key) as (_, journal):
                async for touched in in_chunks(journal.touched(shared, key)):
                    ids.update(id for lookup, id, _ in touched if lookup == "node")
                    links.update((tail, head) for lookup, head, tail in touched if lookup != "node")
    before, after = [await end.map(lambda view, id: view.node(id), list(ids)) for end in ends]
    return Delta({n.id: n for n in before if n}, {n.id: n for n in after if n}, list(links))


async def _anchor(context: QueryContext, at: Viewpoint) -> tuple[int, Segment | None, Key]:
    """The position whose state a viewpoint builds on, and how far into which stretch it goes from there."""
    if at.time is None or not at.is_disturbed:
        return at.position, None, FIRST
    segment = await context.timeline.segment_of(at)
    return segment.first - 1, segment, key_at(at.time)


async def _answers_in_stretch(
    context: QueryContext, segment: Segment, first: int, question: Callable[[View], _T]
) -> list[tuple[int, _T]]:
    found: list[tuple[int, _T]] = []
    async with context.timeline.open(segment, LAST) as (folded, journal):
        walk = Walk(journal, journal.spool.key_of(first) or FIRST)
        position = max(first, segment.first - 1)
        for step in itertools.count(1):
            answer = await folded.ask_base(lambda base: walk.ask(base, question))
            if not found or answer != found[-1][1]:
                found.append((position, answer))
            if walk.next_key is None:
                break
            walk.key = walk.next_key
            position = walk.key[1]
            if step % STEPS_AT_ONCE == 0:
                await asyncio.sleep(0)
    return found
