"""Putting a log to today's rules. Each entry is judged in the state that the log itself had led to."""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from ledger.model.entries import NO_EFFECT, Entry
from ledger.model.errors import Invalid
from ledger.model.events import ServiceEvent, type_of
from ledger.model.fold import fold
from ledger.model.state import Change, HeadChange, State
from ledger.model.validation import validate
from ledger.model.verdicts import Verdict
from ledger.rules import RuleSet, rule_set


class Judgement(Struct, omit_defaults=True):
    """`outcome` can also be `invalid`."""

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
    """An atomic batch that was aborted had been judged with its earlier events on trial, and so it is here.

    The log does not say where a batch ends. It has ended if the next entry was not refused in the same
    commit, or if that entry makes sense only without the trial.
    """
    state, trial, rest = State(), list[Change](), iter(entries)
    fold(state, next(rest))
    assert state.origin is not None
    settings = state.origin.settings
    rules, enforce = rule_set(settings.rules, settings.rights), settings.mode == "enforce"
    for entry in rest:
        if entry.outcome != "refused" or entry.recorded_at != state.head.recorded_at:
            state.undo(trial)
            trial = []
        verdict = _today(rules, state, entry, enforce)
        if trial and not _agrees(verdict, entry):
            state.undo(trial)
            if _agrees(afresh := _today(rules, state, entry, enforce), entry):
                verdict, trial = afresh, []
            state.redo(trial)
        if not _agrees(verdict, entry):
            logged, today = _shown(entry), _shown(verdict)
            if str(logged) == str(today):
                today.detail = "the outcome is the same, but not its effect"
            yield Disagreement(entry.position, type_of(entry.event), logged, today)
        elif entry.reason == "aborted" and isinstance(verdict, Verdict):
            changes = fold(state, replace(entry, outcome="applied", effect=verdict.effect))
            trial += (change for change in changes if not isinstance(change, HeadChange))
            continue
        fold(state, entry)


def _today(rules: RuleSet, state: State, entry: Entry, enforce: bool) -> Verdict | Invalid:
    """A ledger's log does not say which tokens were bound to a user, so either way of judging may agree."""
    if isinstance(event := entry.event, ServiceEvent):
        return Verdict(entry.outcome, entry.reason, entry.detail, entry.effect)
    try:
        validate(event)
        rules.validate(event)
    except Invalid as error:
        return error
    verdict = rules.judge(state, event, enforce=enforce)
    if not _agrees(verdict, entry) and event.occurred_at is None:
        discreet = rules.judge(state, event, enforce=True, discreet=True)
        return discreet if _agrees(discreet, entry) else verdict
    return verdict


def _agrees(verdict: Verdict | Invalid, entry: Entry) -> bool:
    if isinstance(verdict, Invalid):
        return False
    if entry.reason == "aborted":
        return verdict.outcome != "refused"
    same_effect = entry.outcome == "refused" or (verdict.effect or NO_EFFECT) == (entry.effect or NO_EFFECT)
    return same_effect and (verdict.outcome, verdict.reason) == (entry.outcome, entry.reason)


def _shown(verdict: Verdict | Entry | Invalid) -> Judgement:
    if isinstance(verdict, Invalid):
        return Judgement("invalid", detail=str(verdict))
    return Judgement(verdict.outcome, verdict.reason, verdict.detail)
