"""Who made each link of a route, and when."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from ledger.model.entries import Entry, is_bookkeeping, time_in_mode
from ledger.model.errors import Forbidden, Unavailable
from ledger.service.queries import browse
from ledger.service.queries.engine.chunked_reader import in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.questions import Step


async def attribute(context: QueryContext, routes: Sequence[list[Step]]) -> None:
    """Give the steps of these routes the actor and the time of their entries, where the caller may see them.

    Without the scope `audit`, or while the log cannot be read, the explanation stands without them.
    """
    entries: dict[int, Entry] = {}
    with suppress(Forbidden, Unavailable):
        context.caller.require("audit")
        async for some in in_chunks({step.position for steps in routes for step in steps} - {0}):
            entries |= await browse.entries(context, some)
    is_record = context.ledger.settings.mode == "record"
    for steps in routes:
        for index, step in enumerate(steps):
            if (entry := entries.get(step.position)) is not None and not is_bookkeeping(entry.event):
                time = time_in_mode(entry, is_record)
                steps[index] = replace(step, actor=entry.event.actor, effective_at=time)
