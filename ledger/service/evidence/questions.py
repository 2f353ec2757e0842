"""The subjects that read views alone. The same code answers on a node and from a mirror."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ledger.model.facts import View, is_resource
from ledger.model.names import ANONYMOUS
from ledger.rules.actions import STRANGER
from ledger.service.evidence.answer import CitingAnswer, cited_by, in_words
from ledger.service.queries.check import check as ask_check
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.scan import validate_filters
from ledger.service.queries.holders import pages
from ledger.service.queries.holdings import holdings as ask_holdings
from ledger.service.queries.public import public as ask_public
from ledger.service.queries.unmanaged import unmanaged as ask_unmanaged
from ledger.service.queries.what import what as ask_what
from ledger.service.queries.who import who as ask_who
from ledger.wire.evidence import Parameters
from ledger.wire.questions import Check, Decision, OpenTo, Step

COUNTED_AT_ONCE = 16

# Whose access shows that something is open, and what that means.
_STANDS_FOR: dict[OpenTo, str] = {"everyone": ANONYMOUS, "authenticated": STRANGER}
_OPEN_TO = {"everyone": "anyone at all, signed in or not", "authenticated": "anyone who is signed in"}


async def check(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    decision, answer = await _decided(
        reader, asked, ("principal", "action", "resource", "allowed", "because")
    )
    steps = decision.because or []
    question = asked["principal"], asked["action"], asked["resource"]
    answer.add(*question, decision.allowed, in_words(steps), cites=cited_by(steps))
    return answer


async def why(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    decision, answer = await _decided(reader, asked, ("step", "rule", "because"))
    for number, step in enumerate(decision.because or [], 1):
        answer.add(number, step.rule, step.text, cites=cited_by([step]))
    return answer


async def who(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    action, resource, kind = asked["action"], asked["resource"], asked.get("kind")
    answer = CitingAnswer(f"Who could {action} {resource}", ("user", "because"))
    context = reader.context
    async for page in pages(context, partial(ask_who, context, resource, action, kind=kind, at=reader.at)):
        checks = [Check(user, action, resource, kind) for user in page.users]
        for user, steps in zip(page.users, await explained(reader, checks), strict=True):
            answer.add(user, in_words(steps), cites=cited_by(steps))
    answer.counted("known user", "known users")
    if page.open_to is not None:
        (steps,) = await explained(reader, [as_public(page.open_to, action, resource, kind)])
        answer.add(page.open_to, f"it is open to {_OPEN_TO[page.open_to]}", cites=cited_by(steps))
        answer.summary.append(f"It was open to {_OPEN_TO[page.open_to]}.")
    return answer


async def what(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    principal, action = asked["principal"], asked["action"]
    answer = CitingAnswer(f"What {principal} could {action}{scope_of(asked)}", ("resource", "because"))
    context = reader.context
    fetch = partial(ask_what, context, principal, action, at=reader.at, **_given(asked, "under", "kind"))
    async for page in pages(context, fetch):
        checks = [Check(principal, action, id) for id in page.resources]
        for id, steps in zip(page.resources, await explained(reader, checks), strict=True):
            answer.add(id, in_words(steps), cites=cited_by(steps))
    return answer.counted("resource", "resources")


async def holdings(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    answer = CitingAnswer(f"Who held what{scope_of(asked)}", ("resource", "user", "actions", "route"))
    context = reader.context
    if "principal" not in asked:
        await _require_room_for_holders(answer, reader, asked)
    fetch = partial(ask_holdings, context, at=reader.at, **_given(asked, "under", "action", "principal"))
    async for page in pages(context, fetch):
        # A holding explains its first action. Other entries may have given the rest.
        rest = [
            Check(each.user, action, each.resource) for each in page.holdings for action in each.actions[1:]
        ]
        further = iter(await explained(reader, rest))
        for each in page.holdings:
            steps = [*each.because, *(step for _ in each.actions[1:] for step in next(further))]
            answer.add(each.resource, each.user, each.actions, each.route, cites=cited_by(steps))
    return answer.counted("holding", "holdings")


async def public(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    answer = CitingAnswer(f"What was open to all{scope_of(asked)}", ("resource", "open_to", "actions"))
    context = reader.context
    fetch = partial(ask_public, context, at=reader.at, **_given(asked, "under", "action"))
    async for page in pages(context, fetch):
        for each in page.public:
            checks = [as_public(each.open_to, action, each.resource) for action in each.actions]
            steps = [step for some in await explained(reader, checks) for step in some]
            answer.add(each.resource, each.open_to, each.actions, cites=cited_by(steps))
    return answer.counted("opening", "openings")


async def unmanaged(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    """No entry shows that nobody holds a right, so this cites none."""
    answer = CitingAnswer(f"What only admins could manage{scope_of(asked)}", ("resource", "kind", "owner"))
    context = reader.context
    async for page in pages(context, partial(ask_unmanaged, context, under=asked.get("under"), at=reader.at)):
        for each in page.unmanaged:
            answer.add(each.resource, each.kind, each.owner)
    answer.summary.append(f"Members of role:admin: {page.admins:,}.")
    return answer.counted("resource", "resources")


async def explained(reader: ChunkedReader, checks: Sequence[Check]) -> list[list[Step]]:
    """Find the steps that decide each check."""
    explain = reader.context.ledger.rules.explain
    return await reader.map(
        lambda view, each: explain(view, each.principal, each.action, each.resource, each.kind)[1], checks
    )


def as_public(open_to: OpenTo, action: str, resource: str, kind: str | None = None) -> Check:
    """Make the check that shows a resource to be open."""
    return Check(_STANDS_FOR[open_to], action, resource, kind)


def check_of(asked: Parameters) -> Check:
    return Check(asked["principal"], asked["action"], asked["resource"], asked.get("kind"))


def scope_of(asked: Parameters) -> str:
    """The end of a title."""
    return f" in {asked['under']}" if "under" in asked else ""


async def _decided(
    reader: ChunkedReader, asked: Parameters, columns: Sequence[str]
) -> tuple[Decision, CitingAnswer]:
    question = check_of(asked)
    decision = await ask_check(reader.context, question, reader.at, explain=True)
    answer = CitingAnswer(f"Could {question.principal} {question.action} {question.resource}?", columns)
    answer.summary.append("Yes." if decision.allowed else "No.")
    return decision, answer


async def _require_room_for_holders(answer: CitingAnswer, reader: ChunkedReader, asked: Parameters) -> None:
    """Refuse too many holdings before any is explained. Counting the holders of one action is far quicker."""
    rules = reader.context.ledger.rules
    action = asked.get("action", "read")
    validate_filters(reader.context, action, asked.get("under"), None)

    def holders(view: View, id: str) -> int:
        return len(rules.who(view, id, action)) if is_resource(view.node(id)) else 0

    count = 0
    async for some in in_chunks(await reader.everything(asked.get("under")), COUNTED_AT_ONCE):
        count += sum(await reader.map(holders, some))
        answer.require_room(count)


def _given(asked: Parameters, *names: str) -> dict[str, Any]:
    return {name: asked[name] for name in names if name in asked}
