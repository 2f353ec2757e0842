"""Deleting a principal drops its denies, and that must let nobody in. See docs/reference/leavers.md."""

from collections.abc import Iterator
from itertools import islice

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import NO_EFFECT, Effect
from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, BARRED, is_named_principal, is_user, quoted
from ledger.model.overlay import Overlay
from ledger.model.tree import closure
from ledger.model.verdicts import Verdict
from ledger.rules.actions import STRANGER
from ledger.rules.candidates import in_order
from ledger.rules.case import find
from ledger.rules.judging import may_read, policy_for
from ledger.rules.policy import Policy
from ledger.rules.subject import Subject

NAMED_HOLDINGS = 5


def with_leavers(
    policy: Policy, who: Subject, event: events.Event, verdict: Verdict, *, enforce: bool, bound: bool
) -> Verdict:
    """Add to a verdict what follows for a principal that the event deletes, or for a barred one it names."""
    view = who.view
    if type(event) is events.ResourceDeleted and is_named_principal(event.resource):
        verdict = _with_holdings(policy, who, event.resource, verdict, bound)
        if verdict.outcome == "refused":
            return verdict
        if is_user(event.resource):
            return _with_bar(policy, view, event.resource, verdict, enforce)
        if (enforce or bound) and _lets_member_in(policy, view, event.resource):
            detail = (
                f"deleting {quoted(event.resource)} would lift a deny from its members, and so let them in; "
                "first revoke the deny or remove the members"
            )
            return Verdict("refused", "conflict", detail)
    # A user's own token must not bring a banned friend back by sharing something with them.
    may_unbar = verdict.outcome != "refused" and (who.is_admin or not bound)
    if may_unbar and (barred := view.members(BARRED)):
        back = tuple(each for each in _given_something(event) if each in barred)
        return replace(verdict, effect=replace(verdict.effect or NO_EFFECT, unbar=back)) if back else verdict
    return verdict


def _with_bar(policy: Policy, view: View, user: str, verdict: Verdict, enforce: bool) -> Verdict:
    """Bar a deleted user who would gain by becoming a stranger.

    Otherwise a `record` ledger logs an empty effect, which format 1 allows. It tells the deletion from one
    by a release that barred nobody, whose verdict stays as it was when it is judged again.
    """
    before = Subject(view, user)
    denied = _denied_subtrees(view, before.principals())
    if before.is_barred or _gains(policy, before, Subject(view, STRANGER), denied):
        return replace(verdict, effect=replace(verdict.effect or NO_EFFECT, bar=True))
    return verdict if enforce else replace(verdict, effect=verdict.effect or Effect())


def _lets_member_in(policy: Policy, view: View, group: str) -> bool:
    denied = _denied_subtrees(view, set(closure([group], view.groups)))
    if not denied:
        return False
    without = Overlay(view, {("groups", member): {group: None} for member in view.members(group)})
    members = closure([group], view.members)
    users = [STRANGER, *view.users()] if AUTHENTICATED in members else filter(is_user, members)
    return any(_gains(policy, Subject(view, user), Subject(without, user), denied) for user in users)


def _denied_subtrees(view: View, principals: set[str]) -> set[str]:
    """What has rows, at or below a row that denies one of these principals something."""
    denying = {id for each in principals for id in view.granted(each) if view.rows(id)[each].deny}
    return set(filter(view.rows, closure(denying, view.children)))


def _gains(policy: Policy, before: Subject, after: Subject, suspects: set[str]) -> bool:
    """Whether `after` holds a right that `before` lacks. What has no row for them goes as its parent does."""
    for id in filter(before.rows, suspects):
        node = find(before.view, "resource", id)
        rules = policy_for(policy, id)
        for right in policy.vocabulary.rights.names:
            if rules.has(after, right, node).allowed and not rules.has(before, right, node).allowed:
                return True
    return False


def _given_something(event: events.Event) -> Iterator[str]:
    """The principals to which the event gives a right, a membership or a thing to own."""
    if type(event) is events.PermissionGranted and event.allow:
        yield event.principal
    elif type(event) is events.AclReplaced:
        yield from (row.principal for row in event.acl if row.allow)
    elif type(event) is events.MemberAdded:
        yield event.member
    elif (owner := getattr(event, "owner", None)) is not None:
        yield owner


def _with_holdings(policy: Policy, who: Subject, owner: str, verdict: Verdict, bound: bool) -> Verdict:
    """Have a conflict say what the principal owns. A bound token is told only of what its user can read."""
    owned = who.view.owned(owner)
    if not owned or verdict.reason != "conflict" or (verdict.detail or "").startswith("if_version"):
        return verdict
    readable = (id for id in in_order(owned, None) if not bound or may_read(policy, who, id).allowed)
    if not (named := list(islice(readable, NAMED_HOLDINGS))):
        return verdict
    listed = ", ".join(map(quoted, named))
    if bound:
        return replace(verdict, detail=f"{verdict.detail}. Among what it owns: {listed}")
    more = f" and {len(owned) - len(named):,} more" if len(owned) > len(named) else ""
    return replace(verdict, detail=f"{verdict.detail}. It owns {listed}{more}")
