"""How long a report is. Counting stops after a while, and then gives a lower bound."""

import time
from collections.abc import AsyncGenerator, Callable, Hashable
from contextlib import aclosing
from typing import NamedTuple

from ledger.model.facts import View
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_order
from ledger.service.queries.engine.report import actions_to_report
from ledger.service.queries.engine.scan import START, batches, validate_filters

COUNT_SECONDS = 2.0


class Total(NamedTuple):
    number: int
    is_exact: bool


async def total(reader: ChunkedReader, question: Hashable, counts: AsyncGenerator[int, None]) -> Total:
    """Add up the counts, unless this question has just been counted for this reader."""
    context = reader.context
    key = context.ledger, "total", reader.at.pin, question
    found: Total | None = None if context.caller.user else page_cache.get(key)
    if found is None:
        found = await _add_up(counts)
    if not context.caller.user:  # What a user may see depends on the present.
        page_cache.put(key, found, 1)
    return found


async def _add_up(counts: AsyncGenerator[int, None]) -> Total:
    number, deadline = 0, time.monotonic() + COUNT_SECONDS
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

    def counter(view: View) -> Callable[[str], int]:
        allows = rules.checker(view)

        def count(id: str) -> int:
            holders: set[str] = set()
            for action in actions:
                users = {only} if only else rules.possible_users(view, id, action)
                holders.update(user for user in users - holders if allows(user, action, id))
            return len(holders)

        return count

    if under is None or context.visibility.reads(under, reader.at):
        async for resources in batches(reader, await in_order(await reader.everything(under)), START):
            for start in range(0, len(resources), 16):
                yield sum(await reader.each(resources[start : start + 16], counter))
