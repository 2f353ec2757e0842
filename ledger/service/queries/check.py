"""`check` and `checks`: whether a principal may do something. The rules answer; this picks the position."""

from collections.abc import Sequence

from ledger.model.errors import Forbidden, Invalid, TooLarge
from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.model.state import State
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.questions import Allowed, Check, Decision, Decisions

MAX_CHECKS = 10_000
_ANSWERS = {True: Allowed(True), False: Allowed(False)}
_NOTHING_EXISTS = State()


async def check(
    context: QueryContext, asked: Check, at: str | int | None = None, explain: bool = False
) -> Decision:
    """Answer one check, now or at a point in the past."""
    _validate(context, asked)
    rules = context.ledger.rules
    position = await context.position(at)
    question = asked.principal, asked.action, asked.resource, asked.kind
    if not context.visibility.reads(asked.resource, position):
        return Decision(False, position, rules.explain(_NOTHING_EXISTS, *question)[1] if explain else None)
    if not explain:
        return Decision(await context.ask(position, lambda view: rules.check(view, *question)), position)
    allowed, steps = await context.ask(position, lambda view: rules.explain(view, *question))
    return Decision(allowed, position, context.visibility.steps(steps, position))


async def checks(context: QueryContext, asked: Sequence[Check], at: str | int | None = None) -> Decisions:
    """Answer many checks, all at one position."""
    if len(asked) > MAX_CHECKS:
        raise TooLarge(f"there are {len(asked):,}, and the limit is {MAX_CHECKS:,} a request", field="checks")
    for index, each in enumerate(asked):
        try:
            _validate(context, each)
        except (Invalid, Forbidden) as error:
            raise error.in_batch("checks", index) from None
    rules = context.ledger.rules
    reads = context.visibility.reads
    position = await context.position(at)

    def answer(view: View) -> list[Allowed]:
        found = rules.check_each(view, asked, only=lambda id: reads(id, position))
        return [_ANSWERS[allowed] for allowed in found]

    return Decisions(await context.ask(position, answer), position)


def _validate(context: QueryContext, asked: Check) -> None:
    context.ledger.rules.validate_question(asked.principal, asked.action, asked.kind)
    check_name("resource", asked.resource)
    context.visibility.require_own(asked.principal)
