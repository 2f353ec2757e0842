"""What events would do. They are judged as a submit would judge them, and then taken back."""

import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Conflict
from ledger.model.events import Event
from ledger.service.batch import Batch, Submission
from ledger.service.queries.diff import Comparison, reach_of
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_runs
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.impact import Impact
from ledger.service.queries.engine.overlay import Overlay
from ledger.service.queries.engine.page_cache import keep, kept
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import START, ListKey, narrowed
from ledger.store import verified
from ledger.store.event_ids import positions_of
from ledger.wire.audit import Preview
from ledger.wire.ledgers import Result, result_of


class _Trial(NamedTuple):
    position: int
    results: list[Result]
    patch: Overlay
    reach: Impact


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
    """Events can be judged only on the present. So a later page needs the trial kept, or a quiet ledger."""
    caller, ledger = context.caller, context.ledger
    judge = context.service.prepare(caller, ledger, events, numbered=True)
    principal = narrowed(context, action, under, principal)
    question = hashlib.sha256(msgspec.json.encode((events, action, atomic, under))).hexdigest()
    pager = Pager(ListKey, cursor, limit, "preview", ledger.name, question, principal)

    trial: _Trial | None = kept((ledger, caller, question, pager.position))
    if trial is None:
        submission = Submission(events, judge, caller.name, caller.token_id, atomic, numbered=True)
        trial = await _try(context, submission, action, under)
        if pager.position not in (None, trial.position):
            raise Conflict(
                "the ledger has changed since the first page; ask for that page again", field="cursor"
            )

    ends = _ends(context, trial.position, trial.patch)
    diff, place = await Comparison(ends, trial.reach, principal).page(pager.after or START, limit)
    diff.to = max([trial.position, *(result.position for result in trial.results)])
    if place is not None:
        diff.next = pager.cursor(trial.position, place)
        facts = len(events) + len(trial.patch.nodes) + len(trial.patch.delta.links) + trial.reach.facts
        keep((ledger, caller, question, trial.position), trial, facts)
    return Preview(trial.results, diff, trial.position)


async def _try(context: QueryContext, submission: Submission, action: str, under: str | None) -> _Trial:
    ledger, ids = context.ledger, {event.id for event in submission.events if event.id is not None}
    async with _logged(context, ids) as earlier:
        # No await from here to `take_back`, so no other reader sees what is only being tried.
        position, batch = ledger.state.head.position, Batch(ledger.state, earlier, datetime.now(UTC))
        try:
            entries = batch.add(submission)
        finally:
            batch.take_back()

    patch = Overlay()
    async for changes in in_runs(batch.changes):
        patch.add(changes)
    results = [result_of(e) for e in entries]
    reach = await reach_of(_ends(context, position, patch), patch.delta, action, under)
    return _Trial(position, results, patch, reach)


@asynccontextmanager
async def _logged(context: QueryContext, ids: set[str]) -> AsyncIterator[list[Entry]]:
    """The entries that have these ids. The ledger is held still for the block, so that none is missed."""
    if not ids:
        yield []
        return
    ledger = context.ledger
    async with context.service.db.connection() as connection, ledger.advancing:
        size, root = ledger.size, ledger.tip.frontier.root()
        positions = await positions_of(connection, ledger.name, ids, size)
        found = await verified.read_entries_at(connection, ledger.name, size, root, positions)
        yield [decode_entry(data) for data in found.values()]


def _ends(context: QueryContext, position: int, patch: Overlay) -> tuple[ChunkedReader, ChunkedReader]:
    return ChunkedReader(context, position), ChunkedReader(context, position, patch.over)
