"""A rule set as the rest of the ledger uses it. Every answer comes from the same few functions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Protocol

from ledger.model.events import Event
from ledger.model.facts import Row, View
from ledger.model.names import ANONYMOUS, BARRED, EVERYONE, check_actor, check_name, quoted
from ledger.model.verdicts import Verdict
from ledger.rules import candidates
from ledger.rules.actions import STRANGER, action_requirements, plain_actions, unknown
from ledger.rules.bound_tokens import judge_discreetly, refuse_claim
from ledger.rules.findings import Finding, all_of, in_a_sentence, no
from ledger.rules.judging import AS_BARRED, judge, policy_for
from ledger.rules.leavers import with_leavers
from ledger.rules.policy import EVENT_ACTIONS, Policy
from ledger.rules.rights import not_one_of
from ledger.rules.subject import AnyMember, Memo, Subject
from ledger.wire.questions import Check, OpenTo, Step


class Checker(Protocol):
    """`RuleSet.check` with its view fixed."""

    def __call__(self, principal: str, action: str, resource: str, kind: str | None = None) -> bool: ...


class RuleSet:
    """Judges events and answers questions. It holds no state, and reads a ledger only through a `View`."""

    def __init__(
        self, policy: Policy, rights_table: dict[str, tuple[str, ...]] | None = None, strict: bool = False
    ) -> None:
        self._policy = policy
        self._strict = strict
        self._plain_actions = plain_actions(policy)
        self.name = policy.name
        self.actions = (*self._plain_actions, *EVENT_ACTIONS)
        self.vocabulary = policy.vocabulary
        self.rights_table = rights_table
        rights = policy.vocabulary.rights
        by_strength = sorted(rights.names, key=lambda right: len(rights.included_in[right]))
        self._strength = {right: rank for rank, right in enumerate(by_strength)}
        self.genesis = policy.genesis
        self.admin_roles = policy.admin_roles
        # The right behind sharing, as an action that no conflict stands in the way of.
        need = policy.needs["share"]
        self.managing_action = need if isinstance(need, str) else "change_owner"
        # Where a change can matter. `Policy` describes each.
        self.reaches_down = policy.reaches_down
        self.upstream = policy.upstream
        self.downstream = policy.downstream

    def validate(self, event: Event) -> None:
        """Raise `Invalid` if a well-formed event uses something that these rules lack."""
        self._policy.validate(event)

    def judge(self, view: View, event: Event, *, enforce: bool, bound: bool = False) -> Verdict:
        """The verdict on a valid event. `enforce` is the ledger's mode.

        `bound` says that the actor's own token sent it. Then it is enforced in either mode, and what the
        actor cannot read seems not to exist.
        """
        who = Subject(view, event.actor)
        if bound:
            refusal = refuse_claim(who, event, is_recording=not enforce) if self._strict else None
            verdict = refusal or judge_discreetly(self._policy, who, event)
        else:
            verdict = judge(self._policy, who, event, enforce, strict=enforce and self._strict)
        return with_leavers(self._policy, who, event, verdict, enforce=enforce, bound=bound)

    def roles_behind(self, action: str) -> list[str]:
        """The roles that count for or against the action without any row."""
        return [*self._policy.roles_behind(action), BARRED]

    def validate_question(self, principal: str | None, action: str, kind: str | None = None) -> None:
        """Raise `Invalid` unless a check with these values is well formed."""
        if principal is not None:
            check_actor("principal", principal)
        if action not in self._plain_actions and action not in EVENT_ACTIONS:
            raise not_one_of("action", action, self.actions)
        if kind is not None:
            check_name("kind", kind)

    def check(self, view: View, principal: str, action: str, resource: str, kind: str | None = None) -> bool:
        """Whether the principal may do the action. `kind` is what `create` would create."""
        return self._decide(Subject(view, principal), action, resource, kind).allowed

    def check_each(
        self, view: View, asked: Sequence[Check], only: Callable[[str], bool] = bool
    ) -> list[bool]:
        """`check` for each question. The answer is no for a resource that `only` does not accept.

        It takes one principal at a time, and so holds no more than what was worked out for one.
        """
        answers = [False] * len(asked)
        principals = [each.principal for each in asked]
        shared: Memo = {}
        who = None
        for index in sorted(range(len(asked)), key=principals.__getitem__):
            each = asked[index]
            if only(each.resource):
                if who is None or who.name != each.principal:
                    who = Subject(view, each.principal, shared)
                answers[index] = self._decide(who, each.action, each.resource, each.kind).allowed
        return answers

    def checker(self, view: View) -> Checker:
        """`check` for many questions, sharing their work. It is good only until the view changes."""
        subjects: dict[str, Subject] = {}
        shared: Memo = {}

        def check(principal: str, action: str, resource: str, kind: str | None = None) -> bool:
            if (who := subjects.get(principal)) is None:
                who = subjects[principal] = Subject(view, principal, shared)
            return self._decide(who, action, resource, kind).allowed

        return check

    def explain(
        self, view: View, principal: str, action: str, resource: str, kind: str | None = None
    ) -> tuple[bool, list[Step]]:
        """The answer of `check`, and the steps that decided it."""
        who = Subject(view, principal)
        finding = self._decide(who, action, resource, kind)
        return finding.allowed, list(finding.steps(who))

    def held(self, view: View, principal: str, rights: Iterable[str], resource: str) -> tuple[list[str], str]:
        """Which of these rights a principal holds on a resource, weakest first, and why the last."""
        held: list[str] = []
        if (node := view.node(resource)) is None:
            return held, ""
        who = AnyMember(view, ANONYMOUS if principal == EVERYONE else principal)
        if who.is_barred:
            return held, ""
        policy = policy_for(self._policy, resource)
        included_in = self.vocabulary.rights.included_in
        lacking: set[str] = set()
        reason = None
        for right in sorted(set(rights), key=self._strength.__getitem__):
            if lacking.isdisjoint(included_in[right]):
                if (finding := policy.has(who, right, node)).allowed:
                    held.append(right)
                    reason = finding
                else:
                    lacking.add(right)
        return held, "" if reason is None else in_a_sentence(who, reason)

    def hidden_rights(self) -> dict[str, str]:
        """The custom rights that share their name with an action that needs something else, and what."""
        needs = {right: self._policy.need_of(right) for right in self.rights_table or ()}
        return {
            right: quoted(need) if isinstance(need, str) else "ownership"
            for right, need in needs.items()
            if need != right
        }

    def acl(self, view: View, resource: str) -> Mapping[str, Row]:
        return self._policy.acl(view, resource)

    def open_to(self, view: View, resource: str, action: str, kind: str | None = None) -> OpenTo | None:
        """Whether everyone, or else every user, may do the action. None if neither."""
        if self.check(view, ANONYMOUS, action, resource, kind):
            return "everyone"
        return "authenticated" if self.check(view, STRANGER, action, resource, kind) else None

    def who(
        self,
        view: View,
        resource: str,
        action: str,
        kind: str | None = None,
        *,
        after: str | None = None,
        limit: int | None = None,
        among: Sequence[str] | None = None,
    ) -> list[str]:
        """The known users whom `check` allows, in order. `among` is as for `what`."""
        shared: Memo = {}

        def confirm(user: str) -> bool:
            return self._decide(Subject(view, user, shared), action, resource, kind).allowed

        if among is None:
            users = candidates.in_order(self.possible_users(view, resource, action), after)
        else:
            users = candidates.from_on(among, after)
        return list(islice(filter(confirm, users), limit))

    def what(
        self,
        view: View,
        principal: str,
        action: str,
        *,
        under: str | None = None,
        kind: str | None = None,
        after: str | None = None,
        limit: int | None = None,
        among: Sequence[str] | None = None,
        only: Callable[[str], bool] = bool,
    ) -> list[str]:
        """The resources that `check` allows and `only` accepts, of `kind` if one is given, in order.

        Whoever has the sorted `possible_resources` from an earlier page can pass them as `among`.
        """
        who = Subject(view, principal)

        def confirm(id: str) -> bool:
            if kind is not None and ((node := view.node(id)) is None or node.kind != kind):
                return False
            return self._decide(who, action, id, None).allowed and only(id)

        if among is None:
            ids = candidates.in_order(candidates.possible_resources(self._policy, who, action, under), after)
        else:
            ids = candidates.from_on(among, after)
        return list(islice(filter(confirm, ids), limit))

    def possible_users(self, view: View, resource: str, action: str) -> set[str]:
        """A superset of `who`, whatever the `kind`."""
        return candidates.possible_users(self._policy, view, resource, action)

    def possible_resources(
        self,
        view: View,
        principal: str,
        action: str,
        under: str | None = None,
        most: int = candidates.UNLIMITED,
    ) -> set[str]:
        """A superset of `what`, that holds only resources, and nothing outside `under`."""
        return candidates.possible_resources(self._policy, Subject(view, principal), action, under, most)

    def _decide(self, who: Subject, action: str, resource: str, kind: str | None) -> Finding:
        if (node := who.view.node(resource)) is None:
            return no(unknown, resource)
        if who.is_barred:
            return AS_BARRED
        if (need := self._plain_actions.get(action)) is not None:
            return policy_for(self._policy, resource).has(who, need, node)
        return all_of(action_requirements(self._policy, who, action, node, kind))
