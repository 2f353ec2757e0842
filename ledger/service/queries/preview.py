"""What events would do. They are judged as a submit would judge them, on a branch that is dropped."""

import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ledger.model import work
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Conflict
from ledger.model.events import Event
from ledger.model.validation import refuse_huge
from ledger.service.batch import Batch, Submission
from ledger.service.queries.diff import Comparison, impact_of
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.impact import Impact
from ledger.service.queries.engine.overlay import TriedChanges
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import START, ListKey, validate_filters
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.service.result_warnings import Warnings
from ledger.service.service import MAX_BATCH_EVENTS
from ledger.store import clock, verified
from ledger.store.event_ids import positions_of
from ledger.turns import in_turns
from ledger.wire.audit import Preview
from ledger.wire.ledgers import Result, result_of


class _Trial(NamedTuple):
    position: int
    results: list[Result]
    overlay: TriedChanges
    impact: Impact


async def preview(
    context: QueryContext,
    events: Sequence[Event],
    action: str,
    *,
    atomic: bool = False,
    under: str | None = None,
    principal: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Preview:
    """Judge events without logging them, and list the access that they would change.

    Events can be judged only on the present. So a later page needs the cached trial, or a quiet ledger.
    """
    caller, ledger = context.caller, context.ledger
    refuse_huge(events[:MAX_BATCH_EVENTS], numbered=True)
    judge = await in_turns(partial(context.service.prepare, caller, ledger, events, numbered=True))
    principal = validate_filters(context, action, under, principal)
    question = hashlib.sha256(msgspec.json.encode((events, action, atomic, under))).hexdigest()
    pager = Pager(ListKey, cursor, limit, "preview", ledger.name, question, principal)

    trial: _Trial | None = page_cache.get((ledger, caller, question, pager.pin))
    if trial is None:
        submission = Submission(
            events,
            judge,
            caller.name,
            caller.token_id,
            atomic=atomic,
            numbered=True,
            bound=caller.user is not None,
        )
        trial = await _run_trial(context, submission, action, under)
        if pager.pin not in (None, Pin(trial.position)):
            raise Conflict(
                "the ledger has changed since the first page; ask for that page again", field="cursor"
            )

    ends = _ends(context, trial.position, trial.overlay)
    diff, next_key = await Comparison(ends, trial.impact, principal).page(pager.after or START, limit)
    diff.to = max([trial.position, *(result.position for result in trial.results)])
    if next_key is not None:
        diff.next = pager.cursor(Pin(trial.position), next_key)
        facts = len(events) + len(trial.overlay.patches) + len(trial.overlay.delta.links) + trial.impact.facts
        page_cache.put((ledger, caller, question, Pin(trial.position)), trial, facts)
    return Preview(trial.results, diff, trial.position, pending=ledger.is_pending)


async def _run_trial(context: QueryContext, submission: Submission, action: str, under: str | None) -> _Trial:
    ledger = context.ledger
    await context.end_due()
    warnings = Warnings(ledger, context.caller.user)
    ids = {event.id for event in submission.events if event.id is not None} | set(submission.own_id_keys())
    with ExitStack() as stack:
        async with _logged(context, ids) as earlier:
            held = ledger.state.hold(2 * work.MAX_READS_PER_QUESTION)  # A batch has its own limit too.
            stack.callback(held.release)
        position = held.head.position
        batch = Batch(held.branch(), earlier, clock.now())
        entries = await in_turns(partial(batch.add, replace(submission, observe=warnings.observe)))
        await in_turns(partial(batch.end_due, batch.now))  # A grant that has expired already gives nothing.

    overlay = TriedChanges()
    async for changes in in_chunks(batch.changes):
        overlay.add(changes)
    await warnings.look_for_claims(context.service, entries)
    results = [result_of(context.visibility.result(entry), warnings.of(entry)) for entry in entries]
    impact = await impact_of(_ends(context, position, overlay), overlay.delta, action, under)
    return _Trial(position, results, overlay, impact)


@asynccontextmanager
async def _logged(context: QueryContext, ids: set[str]) -> AsyncIterator[list[Entry]]:
    """The entries that have these ids. The ledger is held still for the block, so that none is missed."""
    if not ids:
        yield []
        return
    ledger = context.ledger
    async with context.service.db.connection_for(ledger.name) as connection, ledger.advancing:
        size, root = ledger.size, ledger.tip.frontier.root()
        positions = await positions_of(connection, ledger.name, ids, size)
        found = await verified.read_entries_at(connection, ledger.name, size, root, positions)
        yield [decode_entry(data) for data in found.values()]


def _ends(context: QueryContext, position: int, overlay: TriedChanges) -> tuple[ChunkedReader, ChunkedReader]:
    return ChunkedReader(context, Viewpoint(position)), ChunkedReader(
        context, Viewpoint(position), overlay.over
    )
