"""What a rule finds: yes or no, and why.

A rule returns its answer together with a function that can explain it. A check reads only the
answer, so no sentence is built for it, and an explanation cannot disagree with the decision.

A step's text names nothing but the subject and the step's own `principal`, `resource` and `parent`.
`concealed` relies on that.
"""

from collections.abc import Callable, Iterable
from typing import Any, Concatenate, ParamSpec

from msgspec import Struct

from ledger.model.facts import Node, Row
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, BARRED, EVERYONE, quoted
from ledger.rules.subject import Subject
from ledger.wire.questions import Step

Steps = Iterable[Step]
_Facts = ParamSpec("_Facts")


class Finding(Struct, frozen=True):
    """A decision, with the function and the arguments that would explain it."""

    allowed: bool
    explain: Callable[..., Steps]
    facts: tuple[Any, ...]

    def steps(self, who: Subject) -> Steps:
        return self.explain(who, *self.facts)


def yes(
    explain: Callable[Concatenate[Subject, _Facts], Steps], *facts: _Facts.args, **_: _Facts.kwargs
) -> Finding:
    """Allow. `explain(who, *facts)` gives the steps, if they are ever asked for."""
    return Finding(True, explain, facts)


def no(
    explain: Callable[Concatenate[Subject, _Facts], Steps], *facts: _Facts.args, **_: _Facts.kwargs
) -> Finding:
    """Deny. `explain(who, *facts)` gives the steps, if they are ever asked for."""
    return Finding(False, explain, facts)


def all_of(findings: Iterable[Finding]) -> Finding:
    """The first no, or else a yes with every reason."""
    passed = []
    for finding in findings:
        if not finding.allowed:
            return finding
        passed.append(finding)
    return yes(_each, passed)


def in_a_sentence(who: Subject, finding: Finding) -> str:
    """The reason, as a refusal's `detail` gives it: every step but the way down the tree."""
    return "; ".join([step.text for step in finding.steps(who) if step.rule != "parent"])


def concealed(steps: Steps, may_know: Callable[[Step], bool]) -> list[Step]:
    """An explanation in which one `hidden` step stands for each run of steps that may not be shown."""
    hidden = Step("hidden", "this part involves something that you may not see", 0)
    shown: list[Step] = []
    for step in steps:
        if may_know(step):
            shown.append(step)
        elif shown[-1:] != [hidden]:
            shown.append(hidden)
    return shown


def stated(who: Subject, step: Step) -> Steps:
    """Explain by a step that has been made already."""
    yield step


def as_system(who: Subject) -> Steps:
    yield Step("system", "'system' has every right", 0)


def as_admin(who: Subject) -> Steps:
    since = who.view.groups(who.name)[ADMIN_ROLE]
    text = f"{quoted(who.name)} is an admin, as a member of {ADMIN_ROLE!r}"
    yield Step("admin", text, since, who.name, ADMIN_ROLE)


def as_anonymous(who: Subject) -> Steps:
    yield Step("anonymous", "'anonymous' may change nothing", 0)


def as_barred(who: Subject) -> Steps:
    text = (
        f"{quoted(who.name)} was deleted while denied something, and may do nothing until given access anew"
    )
    yield Step("deleted", text, who.view.groups(who.name)[BARRED], who.name)


def as_anyone(who: Subject, operation: str) -> Steps:
    yield Step("any_user", f"any user may {operation}", 0)


def admins_only(who: Subject, operation: str) -> Steps:
    yield Step("not_admin", f"only admins may {operation}, and {quoted(who.name)} is not one", 0, who.name)


def owning(who: Subject, node: Node) -> Steps:
    yield Step("owner", f"{quoted(who.name)} owns {quoted(node.id)}", node.owner_since, who.name, node.id)


def not_owning(who: Subject, node: Node) -> Steps:
    text = f"{quoted(who.name)} is neither the owner of {quoted(node.id)} nor an admin"
    yield Step("not_owner", text, node.owner_since, who.name, node.id)


def membership(who: Subject, principal: str) -> Steps:
    """The shortest way from the subject to one of its principals."""
    if principal in (who.name, AUTHENTICATED, EVERYONE):
        return []
    members = [who.name, AUTHENTICATED]
    reached_from: dict[str, str] = {}
    for member in members:  # The list grows as it is read.
        for group in sorted(who.view.groups(member).keys() - reached_from.keys()):
            reached_from[group] = member
            members.append(group)
    steps = []
    while principal in reached_from:
        member = reached_from[principal]
        text = f"{quoted(member)} is a member of {quoted(principal)}"
        steps.append(Step("member", text, who.view.groups(member)[principal], member, principal))
        principal = member
    return reversed(steps)


def by_row(who: Subject, id: str, principal: str, row: Row, right: str, wanted: str) -> Steps:
    """The row that allows or denies `right`, and so settles the right that is `wanted`."""
    yield from membership(who, principal)
    rule = "allow" if right in row.allow else "deny"
    verb = "allowed" if rule == "allow" else "denied"
    text = f"{quoted(principal)} is {verb} {quoted(right)} on {quoted(id)}"
    if right != wanted:
        text += f", which {'includes' if rule == 'allow' else 'is part of'} {quoted(wanted)}"
    yield Step(rule, text, row.since(right), principal, id)
    if row.copied_from is not None:
        text = f"{quoted(id)} got that row as a copy from {quoted(row.copied_from)}"
        yield Step("copied", text, row.since(right), resource=id, parent=row.copied_from)


def _each(who: Subject, findings: list[Finding]) -> Steps:
    return dict.fromkeys(step for finding in findings for step in finding.steps(who))
