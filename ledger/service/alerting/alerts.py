"""The alerts of a stretch of the log. They follow from the entries and the rules, and are never stored."""

import hashlib
import re
import time
from collections.abc import Mapping
from contextlib import aclosing
from datetime import timedelta

import msgspec

from ledger.exporting.sentences import sentence
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, TooLarge
from ledger.model.events import TokenIssued, is_expiry
from ledger.model.names import ADMIN_ROLE, check_group, check_name, quoted
from ledger.model.near_names import did_you_mean
from ledger.service.alerting.gains import Found, Transition
from ledger.service.alerting.transitions import Transitions
from ledger.service.integrity import proving
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.report import actions_to_report
from ledger.service.queries.history import item_of
from ledger.service.queries.unknown_names import unknown_names
from ledger.turns import next_turn
from ledger.wire.alerts import Alert, AlertRule, Alerts, Gain
from ledger.wire.history import Difference

PAGE_ENTRIES = 500
PAGE_SECONDS = 3.0  # After this long a page is sent as it is.
MAX_LISTED_GAINS = 20
MAX_COUNTED_GAINS = 1000
MAX_TOLD_GAINS = 3
BACKDATED_SECONDS = 3600

_NARROWING = ("under", "action", "ignore_new")
_OPTIONS = {
    "public": _NARROWING,
    "access": _NARROWING,
    "admin": ("group",),
    "backdated": ("older_than_seconds",),
}
_HEADLINES = {"public": "Became public", "access": "Access gained", "admin": "New admin"}
_TOO_LARGE = "Too large to examine, so it may have given access"
_CURSOR = re.compile(r"([0-9]{1,18})-([0-9a-f]{32})")


async def alerts(
    context: QueryContext,
    rules: Mapping[str, AlertRule],
    *,
    after: int | None = None,
    through: int | None = None,
    cursor: str | None = None,
) -> Alerts:
    """List the alerts of the next entries. With neither `after` nor a cursor, it starts at the log's end."""
    ledger = context.ledger
    if context.caller.user is not None:
        raise Forbidden("a token that is bound to a user cannot ask for alerts", field="Authorization")
    for name, rule in rules.items():
        _validate(context, name, rule)
    await context.end_due()
    head = ledger.state.head.position
    for field, given in (("after", after), ("through", through)):
        if given is not None and given > head:
            raise Invalid(f"position {given} has not been reached; the last is {head}", field=field)
    position = await _resumed(context, cursor) if cursor is not None else head if after is None else after
    end = head if through is None else through
    last = max(position, min(end, position + PAGE_ENTRIES))
    stored = await proving.entries(context.service, ledger, range(position, last + 1))
    transitions: Transitions | None = Transitions(context, position, last, {})
    if any(rule.when in _HEADLINES for rule in rules.values()):
        transitions, last = await _load(context, position, last)

    found = []
    first = position
    deadline = time.monotonic() + PAGE_SECONDS
    while position < last:
        gains = {name: await _gains_if_known(rule, transitions, position + 1) for name, rule in rules.items()}
        is_too_large = None in gains.values()
        if is_too_large and position > first:  # It gets a page to itself, where all the room is its own.
            break
        position += 1
        entry = decode_entry(stored[position])
        for name, rule in rules.items():
            known = gains[name]
            if headline := _TOO_LARGE if known is None else _headline(rule, entry, known):
                id = _digest(msgspec.json.encode([ledger.name, name, rule, stored[position]]))
                found.append(_alert(context, f"alert_{id}", name, rule, entry, headline, known or []))
                found[-1].is_counted &= known is not None
        if is_too_large or time.monotonic() > deadline:
            break
        await next_turn()
    named = {id for rule in rules.values() for id in (rule.under, rule.group) if id is not None}
    missing = sorted(id for id in named if ledger.state.node(id) is None)
    return Alerts(found, position, f"{position}-{_digest(stored[position])}", position < end, missing)


def _validate(context: QueryContext, name: str, rule: AlertRule) -> None:
    """Refuse a rule that could never fire, or that has an option which would be ignored."""
    check_name("rules", name)
    try:
        for option in msgspec.to_builtins(rule).keys() - {"when", *_OPTIONS.get(rule.when, ())}:
            raise Invalid(f"does not apply to {quoted(rule.when)}", field=option)
        if rule.when == "access" and rule.under is None:
            raise Invalid("is missing; name the folder to watch", field="under")
        if rule.action is not None:
            context.ledger.rules.validate_question(None, rule.action)
        if rule.under is not None:
            check_name("under", rule.under)
        if rule.group is not None:
            check_group("group", rule.group)
        typed = ("under", rule.under), ("group", rule.group)
        for unknown in unknown_names(context.caller, context.ledger, typed):
            hint = f". {did_you_mean(unknown.near)}" if unknown.near else ""
            raise Invalid(f"the ledger has never seen {quoted(unknown.name)}{hint}", field=unknown.field)
    except Invalid as error:
        raise Invalid(error.cause, field=f"rules.{name}.{error.field}") from None


async def _resumed(context: QueryContext, cursor: str) -> int:
    """The position that a cursor names. The entry there must be the one that it was made for."""
    if (parts := _CURSOR.fullmatch(cursor)) is None:
        raise Invalid("is not the `resume` of an earlier answer", field="cursor")
    position = int(parts[1])
    if position < context.ledger.size:
        stored = await proving.entries(context.service, context.ledger, [position])
        if _digest(stored[position]) == parts[2]:
            return position
    cause = f"the log no longer has the entry that was at {position}: it was restored, or is another ledger's"
    raise Conflict(cause, field="cursor")


async def _load(context: QueryContext, first: int, last: int) -> tuple[Transitions | None, int]:
    """Load as many entries' changes as fit, and return the last. None if even the first has too many."""
    while True:
        try:
            return await Transitions.load(context, first, last), last
        except TooLarge:
            if last <= first + 1:
                return None, last
            last = first + max(1, (last - first) // 8)


async def _gains_if_known(
    rule: AlertRule, transitions: Transitions | None, position: int
) -> list[Gain] | None:
    """None if the entry is past a question's limits. A refusal would keep back every later alert."""
    if transitions is None:
        return None if rule.when in _HEADLINES else []
    try:
        return await _gains(rule, transitions.at(position))
    except TooLarge:
        return None


async def _gains(rule: AlertRule, transition: Transition | None) -> list[Gain]:
    """What an entry gave that the rule is about. It stops at one more than are counted."""
    if transition is None or rule.when not in _HEADLINES:
        return []
    found: Found
    if rule.when == "admin":
        found = transition.joined([rule.group] if rule.group else transition.rules.admin_roles)
    else:
        find = transition.made_public if rule.when == "public" else transition.access_gained
        found = find(actions_to_report(transition.after, rule.action), rule.under)
    actions: dict[tuple[str, str], tuple[str, ...]] = {}
    async with aclosing(found):
        async for principal, resource, action in found:
            if not (rule.ignore_new and transition.creates(resource)):
                earlier = actions.get((resource, principal), ())
                actions[resource, principal] = earlier if action is None else (*earlier, action)
            if len(actions) > MAX_COUNTED_GAINS:
                break
    return [Gain(principal, resource, each) for (resource, principal), each in sorted(actions.items())]


def _headline(rule: AlertRule, entry: Entry, gains: list[Gain]) -> str | None:
    """Say why an entry meets a rule, if it does."""
    event = entry.event
    if gains:
        told = "; ".join(map(_told, gains[:MAX_TOLD_GAINS]))
        if (rest := len(gains) - MAX_TOLD_GAINS) > 0:
            told += f"; and {'at least ' * (len(gains) > MAX_COUNTED_GAINS)}{rest:,} more"
        return f"{'New member' if rule.group else _HEADLINES[rule.when]}: {told}"
    if rule == AlertRule("admin") and isinstance(event, TokenIssued) and "admin" in event.scopes:
        return "New admin token"
    if rule.when == entry.outcome:
        return f"{entry.outcome.capitalize()}: {entry.detail or entry.reason}"
    if rule.when == "backdated" and event.occurred_at is not None and not is_expiry(event):
        age = entry.recorded_at - event.occurred_at
        if entry.late or age > timedelta(seconds=rule.older_than_seconds or BACKDATED_SECONDS):
            return f"Back-dated to {event.occurred_at.isoformat()}{', before an earlier entry' * entry.late}"
    return None


def _told(gain: Gain) -> str:
    if gain.actions:
        return f"{gain.principal} has {', '.join(gain.actions)} on {gain.resource}"
    return gain.principal if gain.resource == ADMIN_ROLE else f"{gain.principal} is in {gain.resource}"


def _alert(
    context: QueryContext, id: str, name: str, rule: AlertRule, entry: Entry, headline: str, gains: list[Gain]
) -> Alert:
    cause = sentence(item_of(context.visibility, entry, Difference()))
    return Alert(
        id=id,
        rule=name,
        when=rule.when,
        position=entry.position,
        recorded_at=entry.recorded_at,
        occurred_at=entry.event.occurred_at or entry.effective_at,
        actor=entry.event.actor,
        text=f"{headline}. Entry {entry.position}: {cause}",
        gains=gains[:MAX_LISTED_GAINS],
        count=min(len(gains), MAX_COUNTED_GAINS),
        is_counted=len(gains) <= MAX_COUNTED_GAINS,
    )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
