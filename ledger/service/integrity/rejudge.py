"""Putting a log to today's rules. Each entry is judged in the state that the log itself had led to."""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from ledger.disk.scratch_state import ScratchState
from ledger.model.changes import Change, HeadChange
from ledger.model.entries import NO_EFFECT, Entry
from ledger.model.errors import Invalid
from ledger.model.events import RightAdded, ServiceEvent, type_of
from ledger.model.fold import fold
from ledger.model.senders import is_bound, unmarked
from ledger.model.state import State
from ledger.model.validation import validate
from ledger.model.verdicts import Verdict
from ledger.rules import RuleSet, rules_of


class Judgement(Struct, omit_defaults=True):
    """An outcome and its reason. The outcome can also be `invalid`."""

    outcome: str
    reason: str | None = None
    detail: str | None = None

    def __str__(self) -> str:
        return self.outcome if self.reason is None else f"{self.outcome} ({self.reason})"


class Disagreement(Struct):
    position: int
    type: str
    logged: Judgement
    today: Judgement


def rejudge(entries: Iterable[Entry]) -> Iterator[Disagreement]:
    """Yield each entry that today's rules would judge differently.

    An atomic batch that was aborted had been judged after its earlier events, and so it is here.

    The log does not say where a batch ends. It has ended if the next entry was not refused in the same
    commit, or if that entry makes sense only without the batch's tentative changes.
    """
    state = ScratchState()
    tentative = list[Change]()
    remaining = iter(entries)
    fold(state, next(remaining))
    assert state.origin is not None
    settings = state.origin.settings
    rules = rules_of(state.origin)
    enforce = settings.mode == "enforce"
    for entry in remaining:
        if entry.outcome != "refused" or entry.recorded_at != state.head.recorded_at:
            state.undo(tentative)
            tentative = []
        verdict = _judge_today(rules, state, entry, enforce)
        if tentative and not _agrees(verdict, entry):
            state.undo(tentative)
            afresh = _judge_today(rules, state, entry, enforce)
            if _agrees(afresh, entry):
                verdict = afresh
                tentative = []
            state.redo(tentative)
        if not _agrees(verdict, entry):
            logged = _as_judgement(unmarked(entry))
            today = _as_judgement(verdict)
            if str(logged) == str(today):
                today.detail = "the outcome is the same, but not its effect"
            yield Disagreement(entry.position, type_of(entry.event), logged, today)
        elif entry.reason == "aborted" and isinstance(verdict, Verdict):
            changes = fold(state, replace(entry, outcome="applied", effect=verdict.effect))
            tentative += (change for change in changes if not isinstance(change, HeadChange))
            continue
        fold(state, entry)
        if type(entry.event) is RightAdded:
            rules = rules_of(state.origin)


def _judge_today(rules: RuleSet, state: State, entry: Entry, enforce: bool) -> Verdict | Invalid:
    """Judge an entry's event by today's rules.

    Release 0.1 did not log which tokens were bound to a user, so for its entries either way may agree.
    """
    event = entry.event
    if isinstance(event, ServiceEvent):
        return Verdict(entry.outcome, entry.reason, entry.detail, entry.effect)
    try:
        validate(event)
        rules.validate(event)
    except Invalid as error:
        return error
    verdict = rules.judge(state, event, enforce=enforce, bound=is_bound(entry))
    if not _agrees(verdict, entry) and event.occurred_at is None and not is_bound(entry):
        discreet = rules.judge(state, event, enforce=enforce, bound=True)
        return discreet if _agrees(discreet, entry) else verdict
    return verdict


def _agrees(verdict: Verdict | Invalid, entry: Entry) -> bool:
    if isinstance(verdict, Invalid):
        return False
    if entry.reason == "aborted":
        return verdict.outcome != "refused"
    same_effect = entry.outcome == "refused" or (verdict.effect or NO_EFFECT) == (entry.effect or NO_EFFECT)
    return same_effect and (verdict.outcome, verdict.reason) == (entry.outcome, entry.reason)


def _as_judgement(verdict: Verdict | Entry | Invalid) -> Judgement:
    if isinstance(verdict, Invalid):
        return Judgement("invalid", detail=str(verdict))
    return Judgement(verdict.outcome, verdict.reason, verdict.detail)
