"""Turning submitted events into entries: ids, verdicts, all-or-nothing. No I/O."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ledger.model.changes import Change
from ledger.model.entries import Entry, encode_entry, needs_format_2
from ledger.model.errors import Invalid, TooLarge
from ledger.model.events import AclReplaced, LoggedEvent
from ledger.model.expiry import horizon
from ledger.model.fold import fold
from ledger.model.names import quoted
from ledger.model.senders import id_key, marked_as_bound, own_id_key, settles_id, unmarked
from ledger.model.state import State
from ledger.model.tree import descendants
from ledger.model.verdicts import APPLIED, Verdict, next_entry
from ledger.service.access.tokens import OPERATOR

# A request may go on to its next event while it has made fewer changes than this, and looked at the state
# less often than that. Others take turns with it, but the ledger's own appends have to wait.
MAX_CHANGES_PER_REQUEST = 1_000_000
MAX_READS_PER_REQUEST = 5_000_000
ENDS_AT_ONCE = 4096  # Of those that no event brings along.

Judge = Callable[[State, Any], Verdict]
# Sees each new entry, what it changed, and the state just after it.
Observer = Callable[[Entry, Sequence[Change], State], None]
# Makes the service's own entries from the committed state, under the ledger's lock.
Composer = Callable[[State], Sequence[tuple[LoggedEvent, Verdict]]]

_ABORTED = Verdict("refused", "aborted", "another event of this atomic batch was refused")


class Submission(Struct, frozen=True):
    """One request's events. If `judge` raises, the request fails and logs nothing.

    One with no events logs the ends that are due by the clock.
    """

    events: Sequence[LoggedEvent]
    judge: Judge
    client: str
    client_id: str | None = None
    atomic: bool = False
    numbered: bool = False  # Whether errors name the event by its index.
    one_key: bool = False  # Whether the ids stand for one Idempotency-Key, and so repeat all or not at all.
    observe: Observer | None = None
    bound: bool = False  # Whether the token is bound to the events' actor, whose ids are then their own.

    def own_id_keys(self) -> list[str]:
        """Where else the events' ids may be found, if another sender had used them first."""
        return [own_id_key(event, self.bound) for event in self.events if event.id is not None]


class Composition(Struct, frozen=True):
    """Entries that are not known until the lock is held. They come first in their commit.

    `store` is given the connection once they are made, to write what must share their transaction.
    """

    compose: Composer
    client: str
    events: Sequence[LoggedEvent] = ()
    client_id: str | None = None
    store: Callable[[Any], Awaitable[None]] | None = None


class Batch:
    """The entries of one commit, tried out on `state`, which is a branch of the ledger's."""

    def __init__(
        self,
        state: State,
        earlier: Iterable[Entry],
        now: datetime,
        require_format_2: Callable[[], None] | None = None,
    ) -> None:
        self.state = state
        self._require_format_2 = require_format_2
        self.now = now
        self.encoded: list[bytes] = []
        self.event_ids: list[str | None] = []
        self.changes: list[Change] = []
        self._by_id = {key: entry for entry in earlier if (key := id_key(entry)) is not None}

    def add(self, submission: Submission | Composition) -> list[Entry]:
        """Judge and fold a submission, and return each event's entry, new or found by its id.

        If this raises, the batch is as it was.
        """
        entry_count = len(self.encoded)
        change_count = len(self.changes)
        try:
            if isinstance(submission, Composition):
                return self._add_composed(submission)
            if not submission.events:
                self.end_due(self.now, ENDS_AT_ONCE)
            entries = self._add(submission, submission.judge)
            if submission.atomic and any(entry.outcome == "refused" for entry in entries):
                first = self.state.head.position + 1 - (len(self.encoded) - entry_count)
                verdicts = iter({e.position: _aborted(e) for e in entries if e.position >= first}.values())
                self._rewind(entry_count, change_count)
                entries = self._add(submission, lambda state, event: next(verdicts))
        except Exception:
            self._rewind(entry_count, change_count)
            raise
        return entries

    def end_due(self, time: datetime, most: int | None = None) -> int:
        """Add the ends of temporary access that are due by a time. Return how many changes they made."""
        change_count = len(self.changes)
        for end in islice(self.state.ends_due(time), most):
            self._append(next_entry(self.state.head, end, APPLIED, OPERATOR.name, self.now))
        return len(self.changes) - change_count

    @property
    def is_full(self) -> bool:
        """Whether it should take no further request."""
        return len(self.changes) > MAX_CHANGES_PER_REQUEST or self.state.reads > MAX_READS_PER_REQUEST

    def _add(self, submission: Submission, judge: Judge) -> list[Entry]:
        state = self.state
        by_id = self._by_id
        bound = submission.bound
        entries = []
        new_count = 0
        client, client_id = submission.client, submission.client_id
        max_changes = len(self.changes) + MAX_CHANGES_PER_REQUEST
        max_reads = state.reads + MAX_READS_PER_REQUEST
        for index, event in enumerate(submission.events):
            if state.reads > max_reads:
                raise TooLarge(
                    f"the events before it took over {MAX_READS_PER_REQUEST:,} steps to judge; "
                    "send smaller batches"
                ).in_batch("events", index)
            if len(self.changes) > max_changes:
                raise TooLarge(
                    f"the events before it made over {MAX_CHANGES_PER_REQUEST:,} changes; "
                    "send smaller batches"
                ).in_batch("events", index)
            try:
                is_taken = event.id in by_id
                if not is_taken or (entry := self._first_result(event, bound)) is None:
                    if state.deadlines.ends:
                        max_changes += self.end_due(horizon(state, event, self.now))
                    new_count += 1
                    verdict = marked_as_bound(judge(state, event)) if bound else judge(state, event)
                    entry = next_entry(state.head, event, verdict, client, self.now, client_id)
                    if is_taken:
                        entry = replace(entry, shared_id=True)
                    if type(event) is AclReplaced and event.recursive:
                        _limit_rows(state, entry, event)
                    changes = self._append(entry)
                    if submission.observe is not None:
                        submission.observe(entry, changes, state)
            except (Invalid, TooLarge) as error:
                raise error.in_batch("events", index) if submission.numbered else error from None
            entries.append(entry)
        if new_count and state.deadlines.ends:
            self.end_due(horizon(state, None, self.now))
        if submission.one_key and 0 < new_count < len(entries):
            raise Invalid("was used before, for other events", field="Idempotency-Key")
        return entries

    def _first_result(self, event: LoggedEvent, bound: bool) -> Entry | None:
        """The entry that an event with a known id repeats, or None if only another sender has used the id."""
        assert event.id is not None
        entry = self._by_id.get(own_id_key(event, bound)) or self._by_id[event.id]
        if not settles_id(entry, event, bound):
            return None
        if entry.event != event:
            raise Invalid(f"{quoted(event.id)} was used before, for an event with other content", field="id")
        return entry

    def _add_composed(self, composition: Composition) -> list[Entry]:
        entries = []
        for event, verdict in composition.compose(self.state):
            entries.append(
                next_entry(
                    self.state.head, event, verdict, composition.client, self.now, composition.client_id
                )
            )
            self._append(entries[-1])
        return entries

    def _append(self, entry: Entry) -> list[Change]:
        if self._require_format_2 is not None and needs_format_2(entry):
            self._require_format_2()
        data = encode_entry(entry)
        id = id_key(entry)
        changes = fold(self.state, entry)
        self.changes += changes
        self.encoded.append(data)
        self.event_ids.append(id)
        if id is not None:
            self._by_id[id] = entry
        return changes

    def _rewind(self, entry_count: int, change_count: int) -> None:
        self.state.undo(self.changes[change_count:])
        for id in self.event_ids[entry_count:]:
            if id is not None:
                del self._by_id[id]
        del self.encoded[entry_count:], self.event_ids[entry_count:], self.changes[change_count:]


def _limit_rows(state: State, entry: Entry, event: AclReplaced) -> None:
    """Refuse the one event whose changes multiply. Any other makes no more than the state has facts."""
    if entry.outcome != "refused" and entry.effect is not None and entry.effect.below == "same":
        count = len(descendants(state, event.resource))
        if len(event.acl) > 1 and count * len(event.acl) > MAX_CHANGES_PER_REQUEST:
            raise TooLarge(
                f"it would write {len(event.acl):,} rows on each of {count:,} resources, and the limit is "
                f"{MAX_CHANGES_PER_REQUEST:,} in all; take smaller folders, or grant to a group",
                field="recursive",
            )


def _aborted(entry: Entry) -> Verdict:
    """The verdict on an event whose atomic batch has failed."""
    return (
        Verdict("refused", entry.reason, unmarked(entry).detail) if entry.outcome == "refused" else _ABORTED
    )
