"""An entry as a step of the timeline: its place in the order of time, and its verdict there."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from ledger.model.edit import Edit
from ledger.model.entries import NO_EFFECT, Entry, decode_entry, is_bookkeeping, time_of
from ledger.model.events import MAX_POSITION, ServiceEvent, is_expiry
from ledger.model.fold import apply_event
from ledger.model.senders import is_bound
from ledger.model.verdicts import Verdict
from ledger.rules import RuleSet, was_enforced
from ledger.timeline.overtaken import fold_overtaken, is_overtaken

# The order of the timeline: microseconds since 1970, and among equal times the position.
Key = tuple[float, int]
# An end comes before all else that happened at its deadline, whenever it was logged.
END_LEAD = 0.5
FIRST: Key = (-MAX_POSITION, 0)
LAST: Key = (MAX_POSITION, MAX_POSITION)
Commit = tuple[datetime, str | None]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


class TimedEntry(NamedTuple):
    """An entry's bytes under its key. `in_failed_batch` is whether it was refused with an atomic batch."""

    time: float
    position: int
    data: bytes
    in_failed_batch: bool

    @property
    def key(self) -> Key:
        return self.time, self.position

    @property
    def is_end(self) -> bool:
        return self.time % 1 == END_LEAD


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def place_in_time(entry: Entry) -> float:
    """The first part of an entry's key."""
    time = microseconds(time_of(entry))
    return time - END_LEAD if is_expiry(entry.event) else time


def time_at(microseconds: float) -> datetime:
    return _EPOCH + microseconds * _MICROSECOND


def key_at(time: datetime) -> Key:
    """The key just after all that had happened by this time."""
    return microseconds(time), MAX_POSITION


def commit_of(entry: Entry) -> Commit:
    """What the entries of one request have in common. The log does not say where a request ends."""
    return entry.recorded_at, entry.client_id


def timed(log: Sequence[bytes]) -> list[TimedEntry]:
    """Give their keys to the events among the entries of whole commits."""
    entries = [decode_entry(data) for data in log]
    failed = {commit_of(entry) for entry in entries if entry.reason == "aborted"}
    return [
        TimedEntry(place_in_time(entry), entry.position, data, _is_among(entry, failed))
        for entry, data in zip(entries, log, strict=True)
        if not is_bookkeeping(entry.event)
    ]


def restate(edit: Edit, rules: RuleSet, step: TimedEntry) -> Entry:
    """Judge an entry again in the state that `edit` is on, and fold it there. Return it with that verdict."""
    entry = decode_entry(step.data)
    event = entry.event
    if is_expiry(event):
        edit.position = entry.position
        apply_event(edit, event, None)
        return entry
    assert not isinstance(event, ServiceEvent)
    bound = is_bound(entry)
    if entry.outcome == "refused" and (bound or step.in_failed_batch or _is_final(entry)):
        return entry
    if is_overtaken(edit.state, rules, event):
        fold_overtaken(edit, rules, entry)
        return replace(entry, outcome="applied", reason=None, detail=None)
    if event.if_version is not None:  # A version counts positions, and the log has found it right.
        event = replace(event, if_version=None)
    verdict = rules.judge(edit.state, event, enforce=False, bound=bound)
    if entry.outcome == "refused" and entry.reason == "conflict" and _disowns(verdict):
        return entry  # The rules of its day refused this, and it stays so whatever else is restated.
    if entry.effect is None and entry.outcome != "refused" and (verdict.effect or NO_EFFECT).bar:
        verdict = replace(
            verdict, effect=replace(verdict.effect or NO_EFFECT, bar=False)
        )  # Release 0.1 logged it.
    if verdict.outcome != "refused":
        edit.position = entry.position
        apply_event(edit, event, verdict.effect)
    return replace(
        entry, outcome=verdict.outcome, reason=verdict.reason, detail=verdict.detail, effect=verdict.effect
    )


def _is_final(refused: Entry) -> bool:
    """Whether the refusal was the ledger's own decision, and not a report that it and its source differ."""
    return was_enforced(refused) or refused.event.if_version is not None


def _disowns(verdict: Verdict) -> bool:
    return verdict.effect is not None and verdict.effect.disown


def _is_among(entry: Entry, failed: Collection[Commit]) -> bool:
    return entry.outcome == "refused" and commit_of(entry) in failed
