"""`who` and `what` with the reason for each answer, and everyone who may ever have had access."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, cast

from ledger.model.facts import WHOLE, View
from ledger.model.names import AUTHENTICATED, EVERYONE, check_name, is_user
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.check import check
from ledger.service.queries.engine.chunked_reader import RUN_ITEMS, ChunkedReader, in_order
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.over_time import answers_over_time, members_in_stretches
from ledger.service.queries.what import what
from ledger.service.queries.who import who
from ledger.wire.questions import Check, Step
from projections.read.membership_history import members_ever


class _Paged(Protocol):
    @property
    def next(self) -> str | None: ...


_Page = TypeVar("_Page", bound=_Paged)


class Explained(NamedTuple):
    """A user's access to a resource, with the steps that decided it.

    `rights` has, for each step that rests on a row, all that the row allows or denies.
    """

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


async def pages(context: QueryContext, fetch: Callable[..., Awaitable[_Page]]) -> AsyncIterator[_Page]:
    """Yield every page of a list, for as long as the token works."""
    page = await fetch(limit=RUN_ITEMS)
    yield page
    while page.next is not None:
        context.service.admit(context.caller, context.ledger)
        page = await fetch(limit=RUN_ITEMS, cursor=page.next)
        yield page


async def explain_who(
    reader: ChunkedReader, resource: str, action: str, text: str
) -> AsyncGenerator[list[Explained], None]:
    """Explain the access of each allowed user whose id has this text in it, some at a time."""
    context = reader.context
    async for page in pages(context, partial(who, context, resource, action, at=reader.at)):
        yield await _explain_all(
            reader, action, [(user, resource) for user in ids_containing(reader, text, page.users)]
        )


async def explain_what(
    reader: ChunkedReader, user: str, action: str, text: str
) -> AsyncGenerator[list[Explained], None]:
    """Explain a user's access to each resource whose id has this text in it, some at a time."""
    context = reader.context
    async for page in pages(context, partial(what, context, user, action, at=reader.at)):
        yield await _explain_all(
            reader, action, [(user, id) for id in ids_containing(reader, text, page.resources)]
        )


async def why(reader: ChunkedReader, asked: Check) -> tuple[bool, Explained]:
    decision = await check(reader.context, asked, reader.at, explain=True)
    steps = decision.because or []
    rights = await reader.ask(partial(_rights, steps))
    return decision.allowed, Explained(asked.principal, asked.resource, steps, rights)


async def possible_holders(reader: ChunkedReader, resource: str, action: str) -> list[str]:
    """List, in order, a superset of the users who were allowed at any time so far."""
    context = reader.context
    ledger = context.ledger
    ledger.rules.validate_question(None, action)
    check_name("resource", resource)
    if context.visibility.user is not None:
        return [context.visibility.user]
    known_at = context.last_known()

    def holders(view: View) -> set[str]:
        flat = _WithoutMembers(view)
        return ledger.rules.possible_users(cast(View, flat), resource, action) | flat.asked_about

    found: set[str] = set()
    answers = answers_over_time(context, 0, known_at, holders)
    async with aclosing(answers):
        async for _, some in answers:
            found |= some
    last = min(known_at, ledger.state.head.changed)
    layer = found
    while layer:
        groups = [WHOLE] if {AUTHENTICATED, EVERYONE} & layer else [id for id in layer if not is_user(id)]
        members = await members_ever(context.service.history_db, ledger.name, groups, last)
        layer = (members | await members_in_stretches(context, groups, known_at)) - found
        found = found | layer
    return await in_order(filter(is_user, found))


def ids_containing(reader: ChunkedReader, text: str, ids: Sequence[str]) -> list[str]:
    """Keep the ids that have this text in them, or in their display name or an alias."""
    if not (wanted := text.strip().casefold()):
        return list(ids)
    phonebook = Phonebook(reader.context)
    return [id for id in ids if any(wanted in each.casefold() for each in (id, *phonebook.texts_of(id)))]


async def _explain_all(reader: ChunkedReader, action: str, pairs: list[tuple[str, str]]) -> list[Explained]:
    rules = reader.context.ledger.rules
    visibility = reader.context.visibility

    def explain(view: View, pair: tuple[str, str]) -> Explained:
        user, resource = pair
        steps = visibility.steps(rules.explain(view, user, action, resource)[1], reader.at)
        return Explained(user, resource, steps, _rights(steps, view))

    return await reader.map(explain, pairs)


def _rights(steps: list[Step], view: View) -> dict[Step, tuple[str, ...]]:
    return {
        step: row.allow if step.rule == "allow" else row.deny
        for step in steps
        if step.rule in ("allow", "deny")
        and (row := view.rows(step.resource or "").get(step.principal or ""))
    }
