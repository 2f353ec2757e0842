"""How long a report is. Counting stops after a while, and then gives a lower bound."""

import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Hashable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from ledger.model.facts import View
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks, in_order
from ledger.service.queries.engine.report import actions_to_report
from ledger.service.queries.engine.scan import START, batches, validate_filters
from ledger.turns import in_turns, paced

COUNT_SECONDS = 1.0
PATIENT_SECONDS = 45.0


class Total(NamedTuple):
    number: int
    is_exact: bool


async def total(
    reader: ChunkedReader, question: Hashable, counts: AsyncGenerator[int, None], *, is_patient: bool
) -> Total:
    """Add up the counts, unless this question has just been counted."""
    context = reader.context
    key = context.ledger, "total", reader.at.pin, question
    found: Total | None = None if context.caller.user else page_cache.get(key)
    if found is None or (is_patient and not found.is_exact):
        found = await _add_up(counts, PATIENT_SECONDS if is_patient else COUNT_SECONDS)
    if not context.caller.user:  # What a user may see depends on the present.
        page_cache.put(key, found, 1)
    return found


async def _add_up(counts: AsyncGenerator[int, None], seconds: float) -> Total:
    number, deadline = 0, time.monotonic() + seconds
    async with aclosing(counts):
        async for count in counts:
            number += count
            if time.monotonic() > deadline:
                return Total(number, False)
    return Total(number, True)


async def count_pairs(
    reader: ChunkedReader, under: str | None, principal: str | None
) -> AsyncGenerator[int, None]:
    """Count the pairs of a user and a resource that `holdings` lists. That takes no explanations."""
    context = reader.context
    only = validate_filters(context, None, under, principal)
    rules, actions = context.ledger.rules, actions_to_report(reader, None)

    def candidates(view: View, id: str) -> set[str]:
        return {only} if only else set().union(*(rules.possible_users(view, id, each) for each in actions))

    def counter(view: View) -> Callable[[tuple[str, list[str]]], int]:
        allows = rules.checker(view)
        return lambda asked: sum(any(allows(asked[0], each, id) for each in actions) for id in asked[1])

    if under is None or context.visibility.reads(under, reader.at):
        async for batch in batches(reader, await in_order(await reader.everything(under)), START):
            async for resources in in_chunks(batch, 64):
                async for run in reader.runs(candidates, resources):
                    async for some in in_chunks(await in_turns(partial(_by_user, run))):
                        yield sum(await reader.each(some, counter))


def _by_user(run: list[tuple[str, set[str]]]) -> list[tuple[str, list[str]]]:
    """Turn the users of each resource into the resources of each user, whose checks share their work."""
    by_user = defaultdict[str, list[str]](list)
    for id, users in run:
        for user in paced(users):
            by_user[user].append(id)
    return list(paced(by_user.items()))
