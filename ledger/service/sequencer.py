"""Appending to one ledger. Requests that arrive together share a transaction, an fsync and a signature."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import partial

from msgspec import Struct

from ledger.disk.state_file import CannotUseFile
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Overloaded, Tampered, Unavailable
from ledger.model.events import KeyRotated, ResourceDeleted
from ledger.model.names import SYSTEM, is_user
from ledger.model.seen_names import SeenNames
from ledger.model.state import State
from ledger.model.verdicts import APPLIED
from ledger.proofs.checkpoint import last_sizes_in, open_checkpoint, sign_checkpoint
from ledger.proofs.merkle import leaf_hash
from ledger.proofs.note import Signer
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Batch, Composition, Submission
from ledger.service.integrity.roll_call import RollCall
from ledger.service.keys.keyring import Keyring
from ledger.service.live_ledger import LiveLedger
from ledger.service.upgrade import Upgrade
from ledger.store import log, verified
from ledger.store.clock import DatabaseClock
from ledger.store.database import Connection, Database
from ledger.store.event_ids import positions_of
from ledger.store.saved_state import Tip
from ledger.turns import in_turns

MAX_WAITING_EVENTS = 100_000
MAX_WAITING_REQUESTS = 10_000
GROUP_EVENTS = 4096  # A group takes in no further request once it has this many.
KEEP_ALIVE_SECONDS = 5.0  # The server ends a transaction that is idle for long.

Admit = Callable[[State], object]


class _Request(Struct):
    submission: Submission | Composition
    admit: Admit | None
    done: asyncio.Future[None]
    answer: list[Entry] | Exception | None = None


class Sequencer:
    """Appends the requests for one ledger, by group commit.

    There is no timer: a request that finds the sequencer idle is committed at once, and those that
    come in during a commit make up the next.
    """

    def __init__(
        self,
        db: Database,
        ledger: LiveLedger,
        system: LiveLedger,
        keyring: Keyring,
        roll_call: RollCall,
        upgrade: Upgrade,
    ) -> None:
        self._db = db
        self._ledger = ledger
        self._system = system
        self._keyring = keyring
        self._roll_call = roll_call
        self._upgrade = upgrade
        self._waiting: deque[_Request] = deque()
        self._task: asyncio.Task[None] | None = None
        self.waiting_events = 0

    async def submit(self, submission: Submission | Composition, admit: Admit | None = None) -> list[Entry]:
        """Append the events, and return their entries once they are durable.

        `admit` raises if the submitter's token no longer works. It is called under the ledger's
        lock, with the system ledger up to date, and is given the state that the events will meet.
        """
        count = len(submission.events)
        if self.waiting_events + count > MAX_WAITING_EVENTS or len(self._waiting) >= MAX_WAITING_REQUESTS:
            raise Overloaded(
                f"ledger {self._ledger.name}: {self.waiting_events:,} events are waiting already"
            )
        if self._task is None:
            self._task = asyncio.create_task(self._run())
        request = _Request(submission, admit, self._task.get_loop().create_future())
        self._waiting.append(request)
        self.waiting_events += count
        await request.done
        try:
            if isinstance(request.answer, Exception):
                raise request.answer
            return request.answer or []
        finally:
            request.answer = None  # An error's traceback holds the request: a cycle would keep its events.

    async def drain(self) -> None:
        """Wait until every accepted request has its answer."""
        if self._task is not None:
            await self._task

    async def _run(self) -> None:
        try:
            while self._waiting:
                group = self._next_group()
                try:
                    await self._commit(group)
                except Exception as error:
                    if isinstance(error, Tampered):
                        self._ledger.halt(error)
                    if isinstance(error, Unavailable):  # Those behind would each wait out the same outage.
                        while self._waiting:
                            group += self._next_group()
                    for request in group:
                        request.answer = error
                self._answer(group)
                await self._ledger.saver.wait_for_disk()
        finally:
            self._task = None

    async def _commit(self, group: list[_Request]) -> None:
        ledger = self._ledger
        new = None
        submissions = [request.submission for request in group if isinstance(request.submission, Submission)]
        try:
            async with self._db.connection() as connection:
                earlier, clock = await self._lock(connection, submissions)
                await self._keyring.obtain(connection)
                async with ledger.advancing:
                    signer = self._keyring.signer_of(ledger.name)
                    last_sizes, is_handing_over = self._last_sizes(signer)
                    # The earlier release halts at another key's signature, whatever the entry is.
                    gate = None if self._upgrade.is_complete or is_handing_over else self._upgrade.require
                    batch = Batch(ledger.state.branch(), earlier, self._time_for(submissions, clock), gate)
                    if is_handing_over:  # In a commit of its own. The group goes back to the front.
                        batch.add(_rotation(signer))
                    else:
                        await in_turns(partial(_judge, group, batch), _keeping_alive(connection))
                    await _store(group, connection)
                    if not batch.encoded:
                        await log.confirm(connection)
                        return

                    frontier = ledger.tip.frontier.copy()
                    leaves = [leaf_hash(data) for data in batch.encoded]
                    tree_hashes = frontier.extend(leaves)
                    checkpoint = sign_checkpoint(signer, frontier.size, frontier.root(), last_sizes)
                    new = log.Append(
                        first=ledger.size,
                        entries=batch.encoded,
                        leaf_hashes=leaves,
                        event_ids=batch.event_ids,
                        tree_hashes=tree_hashes,
                        checkpoint=checkpoint,
                    )

                    # A crash before the commit leaves no trace: the checkpoint was shown to no client.
                    await log.append(connection, ledger.name, new)
                    await log.commit(connection)
                    # A crash from here on leaves entries that are durable but not acknowledged. A client
                    # that sends them again, with their ids, gets these same results.
                    if signer.handovers and (is_handing_over or new.first == 0):
                        open_checkpoint(checkpoint, ledger.verifier)  # It learns where the retired keys end.
                    ledger.advance(batch.state, Tip(frontier, checkpoint), batch.encoded, batch.changes)
        except Unavailable:
            if new is None or not await self._was_committed(new):
                raise

    def _last_sizes(self, signer: Signer) -> tuple[tuple[int, ...], bool]:
        """Return where each retired key ends in this ledger, and whether one of them signed its tip."""
        ledger = self._ledger
        if not signer.handovers or ledger.tip.checkpoint is None:
            return (0,) * len(signer.handovers), False
        stated = last_sizes_in(ledger.tip.checkpoint, signer.name)
        unstated = len(signer.handovers) - len(stated)
        return stated + (ledger.size,) * unstated, unstated > 0

    def _time_for(self, submissions: list[Submission], clock: DatabaseClock) -> datetime:
        """The time of a commit. A user's deletion is no older than any token, whichever node issued that."""
        now = clock.checked_now()
        last_issue = self._system.state.head.recorded_at
        events = (event for each in submissions for event in each.events)
        if last_issue > now and any(type(e) is ResourceDeleted and is_user(e.resource) for e in events):
            return last_issue
        return now

    async def _lock(
        self, connection: Connection, submissions: list[Submission]
    ) -> tuple[list[Entry], DatabaseClock]:
        """Take the ledger's lock, and fold what other nodes have added.

        Returns the entries with these events' ids, and the time that came with the lock.
        """
        ledger, system = self._ledger, self._system
        if ledger.halted is not None:
            raise Unavailable(f"ledger {ledger.name} has stopped appending: {ledger.halted}")
        ids = [event.id for each in submissions for event in each.events if event.id is not None]
        known, system_known = ledger.tip, system.tip
        locked = await log.begin_and_lock(connection, ledger.name, ids)
        self._roll_call.require(locked.server)
        await system.catch_up(connection, locked.system_checkpoint, system_known)
        await ledger.catch_up(connection, locked.checkpoint, known)
        if locked.entry_count != ledger.size:
            raise Tampered(
                f"ledger {ledger.name}: {ledger.size} entries are signed, but "
                f"the database holds {locked.entry_count}",
                min(ledger.size, locked.entry_count),
            )
        if not locked.seen:
            return [], locked.clock
        own_keys = [key for each in submissions for key in each.own_id_keys()]
        seen = {*locked.seen, *await positions_of(connection, ledger.name, own_keys, ledger.size)}
        root = ledger.tip.frontier.root()
        found = await verified.read_entries_at(connection, ledger.name, ledger.size, root, seen)
        return [decode_entry(data) for data in found.values()], locked.clock

    async def _was_committed(self, new: log.Append) -> bool:
        """Find out whether a commit went through, after its connection broke.

        Once the lock is free again, the log knows how that ended.
        """
        async with self._db.connection() as connection:
            await self._lock(connection, [])
            note = await log.read_checkpoint_from(connection, self._ledger.name, new.first + len(new.entries))
            await log.confirm(connection)
        return note == new.checkpoint

    def _next_group(self) -> list[_Request]:
        group = []
        events = 0
        while self._waiting and events < GROUP_EVENTS:
            group.append(self._waiting.popleft())
            events += len(group[-1].submission.events)
        self.waiting_events -= events
        return group

    def _answer(self, group: list[_Request]) -> None:
        """Wake the submitters. A request with no answer did not fit, and goes back to the front."""
        for request in reversed(group):
            if request.answer is None:
                self._waiting.appendleft(request)
                self.waiting_events += len(request.submission.events)
        for request in group:
            if request.answer is not None and not request.done.cancelled():
                request.done.set_result(None)


def _rotation(signer: Signer) -> Submission:
    """Make the first entry that a new key signs in a ledger."""
    event = KeyRotated(actor=SYSTEM, vkey=signer.verifier.vkey, key_number=len(signer.keys))
    return Submission([event], lambda state, event: APPLIED, OPERATOR.name)


async def _store(group: list[_Request], connection: Connection) -> None:
    """Write what goes with the compositions that were accepted."""
    for request in group:
        submission = request.submission
        if type(submission) is Composition and submission.store and isinstance(request.answer, list):
            await submission.store(connection)


def _judge(group: list[_Request], batch: Batch) -> None:
    """Add a group's requests to the batch, until it is full.

    Whatever goes wrong with one request is its answer, and leaves the others in the commit alone.
    """
    for request in group:
        if batch.encoded and type(request.submission) is Composition:
            break
        try:
            if request.admit is not None:
                request.admit(batch.state)
            request.answer = batch.add(request.submission)
        except (CannotUseFile, MemoryError) as error:  # These can strike in the midst of a change.
            raise Unavailable(
                f"this node could not judge the events: {str(error) or 'out of memory'}"
            ) from error
        except Exception as error:
            request.answer = error
        if batch.is_full:
            break
    SeenNames(batch.state).follow(batch.encoded, batch.changes)


def _keeping_alive(connection: Connection) -> Callable[[], Awaitable[None]]:
    """Make what is to be awaited now and then while a transaction waits for the judging."""
    due = time.monotonic() + KEEP_ALIVE_SECONDS

    async def keep_alive() -> None:
        nonlocal due
        if time.monotonic() > due:
            await connection.execute("SELECT")
            due = time.monotonic() + KEEP_ALIVE_SECONDS

    return keep_alive
