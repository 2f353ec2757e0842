"""`check` and `checks`: whether a principal may do something. The rules answer; this picks the position."""

from collections.abc import Sequence

from ledger.model.errors import Forbidden, Invalid
from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.model.state import State
from ledger.model.work import limit_request
from ledger.rules import RuleSet
from ledger.service.queries.engine.context import At, QueryContext
from ledger.wire.questions import Allowed, Check, Decision, Decisions

MAX_CHECKS = 10_000
_ANSWERS = {True: Allowed(True), False: Allowed(False)}
_NOTHING_EXISTS = State()


async def check(context: QueryContext, asked: Check, at: At = None, explain: bool = False) -> Decision:
    """Answer one check, now or at a point in the past."""
    rules = context.ledger.rules
    validate_check(context, rules, asked)
    viewpoint = await context.viewpoint(at)
    question = asked.principal, asked.action, asked.resource, asked.kind
    visibility = context.visibility

    def answer(view: View) -> Decision:
        if not visibility.reads(asked.resource, viewpoint):
            view = _NOTHING_EXISTS
        if not explain:
            return Decision(rules.check(view, *question), viewpoint.position)
        allowed, steps = rules.explain(view, *question)
        if view is not _NOTHING_EXISTS:
            steps = visibility.steps(steps, viewpoint)
        return Decision(allowed, viewpoint.position, steps)

    return viewpoint.mark(await context.ask(viewpoint, answer))


async def checks(context: QueryContext, asked: Sequence[Check], at: At = None) -> Decisions:
    """Answer many checks, all at one position."""
    limit_request("checks", len(asked), MAX_CHECKS)
    rules = context.ledger.rules
    for index, each in enumerate(asked):
        try:
            validate_check(context, rules, each)
        except (Invalid, Forbidden) as error:
            raise error.in_batch("checks", index) from None
    visibility = context.visibility
    viewpoint = await context.viewpoint(at)

    def answer(view: View) -> list[Allowed]:
        only = bool if visibility.user is None else lambda id: visibility.reads(id, viewpoint)
        found = rules.check_each(view, asked, only)
        return [_ANSWERS[allowed] for allowed in found]

    return viewpoint.mark(Decisions(await context.ask(viewpoint, answer), viewpoint.position))


def validate_check(context: QueryContext, rules: RuleSet, asked: Check) -> None:
    rules.validate_question(asked.principal, asked.action, asked.kind)
    check_name("resource", asked.resource)
    context.visibility.require_own(asked.principal)
