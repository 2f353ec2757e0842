"""The verdict on an event: `not_found`, then `forbidden`, then `conflict`."""

from msgspec.structs import replace

from ledger.model.entries import Effect, Entry
from ledger.model.events import Event
from ledger.model.names import ANONYMOUS, quoted
from ledger.model.provenance import VISIBLE
from ledger.model.verdicts import APPLIED, Verdict
from ledger.rules.case import Case, Missing, case_of, find
from ledger.rules.findings import Finding, as_anonymous, as_barred, in_a_sentence, no
from ledger.rules.policy import Policy
from ledger.rules.principals import PRINCIPALS, STILL_OWNS
from ledger.rules.subject import Subject

AS_ANONYMOUS = no(as_anonymous)
AS_BARRED = no(as_barred)
_DISOWN = Effect(disown=True)
_MISSING = "does not exist"  # Part of the stored format: see `was_enforced`.


def judge(policy: Policy, who: Subject, event: Event, enforce: bool, strict: bool = False) -> Verdict:
    """Decide an event. Without `enforce`, a missing right flags the event and does not refuse it."""
    try:
        case = case_of(who, event)
    except Missing as missing:
        return not_found(who, missing.field, missing.id, policy.hides_unreadable and enforce)
    rules = policy_for(policy, case.node.id)
    if strict:
        case = replace(case, strict=True)

    unmet = None
    for field, id in policy.must_read(event):
        if not enforce and field == "principal" and (event.context or {}).get(VISIBLE) == id:
            continue
        readable = may_read(policy, who, id)
        if not readable.allowed:
            if enforce:
                return not_found(who, field, id, True)
            unmet = unmet or readable
    unmet = unmet or _first_unmet(rules, case)
    if unmet is not None and enforce:
        return Verdict("refused", "forbidden", in_a_sentence(who, unmet))

    if event.if_version is not None and event.if_version != (version := who.view.version(case.node.id)):
        detail = (
            f"if_version: expected {event.if_version}, but {quoted(case.node.id)} is at version {version}"
        )
        return Verdict("refused", "conflict", detail)
    if (conflict := rules.conflict(case)) is not None:
        if enforce or conflict.rule != STILL_OWNS:
            return Verdict("refused", "conflict", conflict.text)
        # The source has deleted the user, and a refusal would leave them all their access.
        detail = f"{conflict.text}, which is left with no owner"
        if unmet is None:
            return Verdict("flagged", "conflict", detail, _DISOWN)
        return Verdict("flagged", "forbidden", f"{in_a_sentence(who, unmet)}; {detail}", _DISOWN)

    effect = rules.effect(case)
    if unmet is not None:
        return Verdict("flagged", "forbidden", in_a_sentence(who, unmet), effect)
    return APPLIED if effect is None else Verdict("applied", effect=effect)


def was_enforced(refused: Entry) -> bool:
    """Whether a refusal in a `record` ledger may have been for lack of a right, as a bound token's can be.

    Release 0.1 did not log which tokens were bound. But only such a token is told that something is
    missing or unreadable, without being told which.
    """
    if refused.reason == "not_found":
        return not (refused.detail or "").endswith(_MISSING)
    return refused.reason == "forbidden"


def policy_for(policy: Policy, id: str) -> Policy:
    """The policy that governs this id: the ledger's own, or the common one for principals."""
    return policy if policy.governs(id) else PRINCIPALS


def _first_unmet(rules: Policy, case: Case) -> Finding | None:
    """The first requirement that the actor does not meet."""
    if case.who.name == ANONYMOUS:
        return AS_ANONYMOUS
    if case.who.is_barred:
        return AS_BARRED
    for finding in rules.requirements(case):
        if not finding.allowed:
            return finding
    return rules.weak_spot(case) if case.strict and not (case.who.is_admin or case.who.is_system) else None


def may_read(policy: Policy, who: Subject, id: str) -> Finding:
    return policy_for(policy, id).may(who, "read", find(who.view, "resource", id))


def not_found(who: Subject, field: str, id: str, or_unreadable: bool) -> Verdict:
    cause = f"{_MISSING}, or {quoted(who.name)} cannot read it" if or_unreadable else _MISSING
    return Verdict("refused", "not_found", f"{field}: {quoted(id)} {cause}")
