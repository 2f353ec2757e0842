"""`who` and `what` with the reason for each answer, and everyone who may ever have had access."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, cast

from ledger.model.facts import View
from ledger.model.names import EVERYONE, check_name
from ledger.service.queries import questions
from ledger.service.queries.reading import Reading
from ledger.service.queries.survey import RUN_ITEMS, Survey, in_order
from ledger.wire.questions import Check, Step
from projections.ever import users_ever_within


class _Paged(Protocol):
    @property
    def next(self) -> str | None: ...


_Page = TypeVar("_Page", bound=_Paged)


class Explained(NamedTuple):
    """`rights` has, for each step that rests on a row, all that the row allows or denies."""

    user: str
    resource: str
    steps: list[Step]
    rights: dict[Step, tuple[str, ...]]


class _WithoutMembers:
    """A view that only notes whose members are wanted, so that the question is not asked at every join."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.asked_about: set[str] = set()

    def members(self, group: str, /) -> Mapping[str, int]:
        self.asked_about.add(group)
        return {}

    def users(self) -> Collection[str]:
        self.asked_about.add(EVERYONE)
        return ()

    def __getattr__(self, name: str) -> object:
        return getattr(self._view, name)


async def pages(reading: Reading, fetch: Callable[..., Awaitable[_Page]]) -> AsyncIterator[_Page]:
    """Every page of a list, for as long as the token works."""
    yield (page := await fetch(limit=RUN_ITEMS))
    while page.next is not None:
        reading.service.admit(reading.caller)
        yield (page := await fetch(limit=RUN_ITEMS, cursor=page.next))


async def who(survey: Survey, resource: str, action: str, text: str) -> AsyncGenerator[list[Explained], None]:
    """The users whose id has this text in it, some at a time."""
    reading = survey.reading
    async for page in pages(reading, partial(questions.who, reading, resource, action, at=survey.position)):
        yield await _explain_all(survey, action, [(user, resource) for user in having(text, page.users)])


async def what(survey: Survey, user: str, action: str, text: str) -> AsyncGenerator[list[Explained], None]:
    """The resources whose id has this text in it, some at a time."""
    reading = survey.reading
    async for page in pages(reading, partial(questions.what, reading, user, action, at=survey.position)):
        yield await _explain_all(survey, action, [(user, id) for id in having(text, page.resources)])


async def why(survey: Survey, asked: Check) -> tuple[bool, Explained]:
    decision = await questions.check(survey.reading, asked, survey.position, explain=True)
    steps = decision.because or []
    rights = await survey.ask(partial(_rights, steps))
    return decision.allowed, Explained(asked.principal, asked.resource, steps, rights)


async def ever(survey: Survey, resource: str, action: str) -> list[str]:
    """In order, a superset of the users who were allowed at any position so far."""
    reading, ledger = survey.reading, survey.reading.ledger
    ledger.rules.validate_question(None, action)
    check_name("resource", resource)
    if reading.sight.user is not None:
        return [reading.sight.user]
    last = min(survey.position, ledger.state.head.changed)

    def holders(view: View) -> set[str]:
        flat = _WithoutMembers(view)
        return ledger.rules.possible_users(cast(View, flat), resource, action) | flat.asked_about

    found: set[str] = set()
    answers = reading.service.past.answers(ledger.name, 0, last, ledger.state.sits_in_owner, holders)
    async with aclosing(answers):
        async for _, some in answers:
            found |= some
    return await in_order(await users_ever_within(reading.service.history_db, ledger.name, found, last))


def having(text: str, ids: Sequence[str]) -> list[str]:
    wanted = text.strip().casefold()
    return [id for id in ids if wanted in id.casefold()]


async def _explain_all(survey: Survey, action: str, pairs: list[tuple[str, str]]) -> list[Explained]:
    rules, sight = survey.reading.ledger.rules, survey.reading.sight

    def explain(view: View, pair: tuple[str, str]) -> Explained:
        user, resource = pair
        steps = sight.steps(rules.explain(view, user, action, resource)[1], survey.position)
        return Explained(user, resource, steps, _rights(steps, view))

    return await survey.map(explain, pairs)


def _rights(steps: list[Step], view: View) -> dict[Step, tuple[str, ...]]:
    return {
        step: row.allow if step.rule == "allow" else row.deny
        for step in steps
        if step.rule in ("allow", "deny")
        and (row := view.rows(step.resource or "").get(step.principal or ""))
    }
