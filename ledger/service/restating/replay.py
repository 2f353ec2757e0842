"""Working out what happened from the whole log, for an entry that is later than the window is long."""

from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing
from functools import partial
from itertools import chain, islice

from ledger.disk.scratch_state import ScratchState
from ledger.model.edit import Edit
from ledger.model.entries import decode_entry, is_bookkeeping, time_of
from ledger.model.fold import fold_all
from ledger.model.state import State
from ledger.proofs.merkle import Frontier
from ledger.service.live_ledger import LiveLedger
from ledger.store import verified
from ledger.store.database import Database
from ledger.timeline.drift import Drift
from ledger.timeline.scratch import Scratch
from ledger.timeline.spool import Spool
from ledger.timeline.window import Window
from ledger.turns import in_turns

COMPARED_AT_ONCE = 500


async def replay_into(
    window: Window, ledger: LiveLedger, db: Database, scratch: Scratch
) -> AsyncGenerator[None, None]:
    """Fill a new window: fold the log as far as its last stretch, and that stretch in order of time.

    It pauses after each piece of the work.
    """
    *earlier, stretch = ledger.state.head.disorder.stretches
    undisturbed = (earlier[-1].end or 0) if earlier else 0
    truth = ScratchState(takes_turns=True)
    spool = None
    async for log in _read(ledger, db):
        if spool is None:
            entries = [decode_entry(data) for data in log]
            count = len(entries)
            if any(
                each.position >= stretch.first
                or (time_of(each) > stretch.since and not is_bookkeeping(each.event))
                for each in entries
                if each.position > undisturbed
            ):
                count = max(0, undisturbed + 1 - entries[0].position)
            before = truth.head
            changes = await in_turns(partial(fold_all, truth, entries[:count]))
            if before.position >= undisturbed:
                window.keep_logged(log[:count], changes, before, truth.head)
            else:
                window.begin_at(truth.head)
            if log := log[count:]:
                spool = Spool(scratch, truth.head.position)
        if spool is not None:
            spool.add(log)
        yield
    for steps in spool.in_order() if spool is not None else ():
        edit = Edit(truth, 0)
        await in_turns(truth.make_room)
        await in_turns(partial(window.keep_restated, edit, ledger.rules, steps))
        truth.top.weight += len(edit.changes)
        yield
    truth.takes_turns = False
    logged = ledger.state.hold()
    try:
        ids = _all_ids(truth, logged, window.drift)
        while some := await in_turns(lambda: list(islice(ids, COMPARED_AT_ONCE))):
            for id in some:
                window.drift.copy_from(truth, id)
            yield
    finally:
        logged.release()


def _all_ids(truth: State, logged: State, drift: Drift) -> Iterator[str]:
    """What the truth has, and what the log had when the replay began. The drift has what is gone since."""
    gone = [id for lookup, id in drift.patches if lookup == "node"]
    yield from (node.id for node in truth.nodes())
    yield from (id for id in chain(gone, (node.id for node in logged.nodes())) if truth.node(id) is None)


async def _read(ledger: LiveLedger, db: Database) -> AsyncIterator[list[bytes]]:
    """The log up to its present tip, in whole commits. No connection is held in between."""
    tip, frontier = ledger.tip, Frontier()
    assert tip.checkpoint is not None
    while frontier.size < tip.frontier.size:
        async with ledger.reading(db) as connection:
            chunks = verified.follow(connection, ledger.name, ledger.verifier, frontier, tip.checkpoint)
            async with aclosing(chunks):
                chunk = await anext(chunks)
        frontier = chunk.frontier
        yield chunk.entries
