"""The verdict on an event that a user sends with a token of their own, with no application to vet it."""

from ledger.model.events import Event, is_creation, subject_of, type_of
from ledger.model.names import is_group, is_named_principal, quoted
from ledger.model.verdicts import Verdict
from ledger.rules.case import must_exist
from ledger.rules.judging import judge, may_read, not_found
from ledger.rules.policy import Policy
from ledger.rules.subject import Subject


def judge_discreetly(policy: Policy, who: Subject, event: Event) -> Verdict:
    """As `judge`, enforced and strict, but a refusal tells the actor nothing of what it cannot read."""
    verdict = judge(policy, who, event, enforce=True, strict=True)
    if verdict.outcome == "refused":
        for field, id in must_exist(event):
            if is_named_principal(id):  # It is judged alike whether it is known or not.
                continue
            if who.view.node(id) is None or not may_read(policy, who, id).allowed:
                return not_found(who, field, id, True)
    if verdict.reason != "forbidden":
        return verdict
    detail = f"{quoted(who.name)} lacks a right that {type_of(event)} on {quoted(subject_of(event))} needs"
    return Verdict(verdict.outcome, "forbidden", detail, verdict.effect)


def refuse_claim(who: Subject, event: Event, is_recording: bool) -> Verdict | None:
    """Refuse the creation of an id that someone else may yet use for something of their own.

    That is any group, since groups need no creating, and in `record` mode any resource, since the source
    cannot be told that the id is taken. Each user has a prefix, which no other user's ids can have.
    """
    if not is_creation(event) or who.is_admin or not (is_recording or is_group(event.resource)):
        return None
    prefix = f"{'group:' if is_group(event.resource) else ''}~{who.name.removeprefix('user:')}/"
    if event.resource.startswith(prefix) and "/" not in event.resource.removeprefix(prefix):
        return None
    detail = (
        f"resource: in this strict ledger, an id that {quoted(who.name)} creates with their own token "
        f"is {quoted(prefix)} and a name with no slash"
    )
    return Verdict("refused", "forbidden", detail)
