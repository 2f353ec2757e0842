"""AuthZEN's questions, put as `checks`, `who` and `what`.

A well-formed question that makes no sense here, such as one with an unknown action or type, is not
an error. It is denied, or finds nothing, and the answer's context gives the reason.
"""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

from ledger.model.errors import Forbidden, Invalid, LedgerError, NotFound
from ledger.model.facts import View
from ledger.model.names import ANONYMOUS, check_name, quoted
from ledger.model.points import AFTER_ALL, parse_point
from ledger.service.queries.check import checks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.what import what
from ledger.service.queries.who import who
from ledger.service.restating.viewpoint import Pin, Viewpoint
from ledger.turns import next_turn
from ledger.wire.authzen import (
    AccessDecision,
    Action,
    ActionSearch,
    Entity,
    Evaluation,
    FoundActions,
    FoundEntities,
    PageInfo,
    PageRequest,
    ResourceSearch,
    SubjectSearch,
)
from ledger.wire.questions import Check, Dated, Who

MAX_PAGE_RESULTS = 1000

_PAGE_TOKEN = re.compile(r"(?P<limit>[1-9][0-9]{0,3})\.(?P<cursor>.*)")


class _Unanswerable(Exception):
    """The ledger has no word for something in the question."""

    @property
    def context(self) -> dict[str, str]:
        return {"reason": str(self)}


class _Paging:
    """The paging of one search.

    A page token is `LIMIT.CURSOR`, since clients send the token without the limit that they asked for.
    """

    def __init__(self, asked: PageRequest | None) -> None:
        self._asked = asked
        self._wanted = MAX_PAGE_RESULTS
        self.cursor = None
        if asked is not None and asked.token:
            if (token := _PAGE_TOKEN.fullmatch(asked.token)) is None:
                raise Invalid("is not the `next_token` of an earlier page", field="page.token")
            self._wanted = int(token["limit"])
            self.cursor = token["cursor"] or None
        if asked is not None and asked.limit is not None:
            self._wanted = asked.limit
        self.limit = min(self._wanted, MAX_PAGE_RESULTS) or MAX_PAGE_RESULTS

    def page(self, found: list[str], next_cursor: str | None) -> tuple[list[str], PageInfo | None]:
        if self._wanted == 0 and found:
            found = []
            next_cursor = self.cursor or ""
        if next_cursor is not None:
            return found, PageInfo(f"{self.limit}.{next_cursor}", len(found))
        return found, None if self._asked is None else PageInfo("", len(found))


async def evaluate(context: QueryContext, asked: Evaluation, at: str | None) -> AccessDecision:
    (answer,) = await evaluate_all(context, [asked], at)
    if isinstance(answer, LedgerError):
        raise answer
    return answer


async def evaluate_all(
    context: QueryContext, asked: Sequence[Evaluation | LedgerError], at: str | None
) -> list[AccessDecision | LedgerError]:
    """Give an answer or an error for each evaluation, all at one position."""
    answers: dict[int, AccessDecision | LedgerError] = {}
    answerable: dict[int, tuple[Check, Entity]] = {}
    for index, each in enumerate(asked):
        if index % 500 == 499:
            await next_turn()
        try:
            if isinstance(each, LedgerError):
                answers[index] = each
            else:
                check = _check(context, _principal(context, each.subject), each.action, each.resource)
                answerable[index] = check, each.resource
        except Forbidden as error:
            answers[index] = error
        except _Unanswerable as unanswerable:
            answers[index] = AccessDecision(False, unanswerable.context)

    viewpoint = await context.viewpoint(at)
    decisions = await checks(context, [check for check, _ in answerable.values()], viewpoint)
    allowed = {
        i: answerable[i][1] for i, each in zip(answerable, decisions.results, strict=True) if each.allowed
    }
    mismatches = await _type_mismatches(context, viewpoint, list(allowed.values()))
    for index, mismatch in zip(allowed, mismatches, strict=True):
        answers[index] = AccessDecision(True) if mismatch is None else AccessDecision(False, mismatch.context)
    results = [answers.get(index, AccessDecision(False)) for index in range(len(asked))]
    for result in results:
        if isinstance(result, AccessDecision):
            result.context = _dated(decisions, result.context)
    return results


async def subjects(context: QueryContext, asked: SubjectSearch, at: str | None) -> FoundEntities:
    paging = _Paging(asked.page)
    try:
        if asked.subject.type != "user":
            raise _Unanswerable(f"subject.type: only user is searched for, not {quoted(asked.subject.type)}")
        check = _check(context, ANONYMOUS, asked.action, asked.resource)
        found = await who(
            context,
            check.resource,
            check.action,
            kind=check.kind,
            at=at,
            limit=paging.limit,
            cursor=paging.cursor,
        )
        await _require_type(context, await _viewpoint_of(context, found, at), asked.resource)
    except NotFound:
        return FoundEntities(results=[], page=paging.page([], None)[1])
    except _Unanswerable as unanswerable:
        return FoundEntities(results=[], page=paging.page([], None)[1], context=unanswerable.context)
    users, page = paging.page(found.users, found.next)
    return FoundEntities(
        results=[Entity(type="user", id=user.removeprefix("user:")) for user in users],
        page=page,
        context=_dated(found, None if found.open_to is None else {"open_to": found.open_to}),
    )


async def resources(context: QueryContext, asked: ResourceSearch, at: str | None) -> FoundEntities:
    paging = _Paging(asked.page)
    kind = asked.resource.type
    try:
        principal = _principal(context, asked.subject)
        check = _check(context, principal, asked.action, Entity(type=kind, id="any"))
        if check.kind is not None:
            raise _Unanswerable("action.properties.kind: cannot be part of a search for resources")
    except _Unanswerable as unanswerable:
        return FoundEntities(results=[], page=paging.page([], None)[1], context=unanswerable.context)
    found = await what(
        context, principal, check.action, kind=kind, at=at, limit=paging.limit, cursor=paging.cursor
    )
    ids, page = paging.page(found.resources, found.next)
    return FoundEntities(results=[Entity(type=kind, id=id) for id in ids], page=page, context=_dated(found))


async def actions(context: QueryContext, asked: ActionSearch, at: str | None) -> FoundActions:
    paging = _Paging(asked.page)
    pager = Pager(
        str, paging.cursor, paging.limit, "actions", context.ledger.name, asked.subject, asked.resource
    )
    viewpoint = await context.viewpoint_of_list(pager, at)
    names = sorted(name for name in context.ledger.rules.actions if name > (pager.after or ""))
    try:
        principal = _principal(context, asked.subject)
        questions = [_check(context, principal, Action(name), asked.resource) for name in names]
        decisions = await checks(context, questions, viewpoint)
        if allowed := [name for name, each in zip(names, decisions.results, strict=True) if each.allowed]:
            await _require_type(context, viewpoint, asked.resource)
    except _Unanswerable as unanswerable:
        return FoundActions(results=[], page=paging.page([], None)[1], context=unanswerable.context)
    found, page = paging.page(*pager.page(allowed, viewpoint.pin, str))
    return FoundActions(results=[Action(name) for name in found], page=page, context=_dated(decisions))


def _dated(answer: Dated, context: dict[str, Any] | None = None) -> dict[str, Any] | None:
    """An AuthZEN context, with what the answer rests on."""
    marks = Dated(known_at=answer.known_at, restated=answer.restated, pending=answer.pending)
    return {**(context or {}), **msgspec.to_builtins(marks)} or None


async def _viewpoint_of(context: QueryContext, answer: Who, at: str | None) -> Viewpoint:
    point = None if at is None else parse_point("at", at)
    if answer.known_at is None or isinstance(point, int):
        return Viewpoint(answer.position)
    return await context.pinned(Pin(answer.known_at, point or AFTER_ALL))


def _principal(context: QueryContext, subject: Entity) -> str:
    if subject.type not in ("user", ANONYMOUS):
        raise _Unanswerable(f"subject.type: expected user or anonymous, got {quoted(subject.type)}")
    principal = ANONYMOUS if subject.type == ANONYMOUS else f"user:{subject.id}"
    context.visibility.require_own(principal, "subject")
    return principal


def _check(context: QueryContext, principal: str, action: Action, resource: Entity) -> Check:
    kind = action.properties.kind if action.properties and action.name == "create" else None
    try:
        context.ledger.rules.validate_question(principal, action.name, kind)
        check_name("resource.type", resource.type)
        check_name("resource.id", resource.id)
    except Invalid as error:
        raise _Unanswerable(error) from None
    return Check(principal, action.name, resource.id, kind)


async def _type_mismatches(
    context: QueryContext, viewpoint: Viewpoint, named: list[Entity]
) -> list[_Unanswerable | None]:
    """Give for each resource the objection, if it has not the type that the question gave it.

    That tells its kind, so ask only about resources that the caller has been found to see.
    """
    kinds = await context.ask(viewpoint, lambda view: [_kind(view, each.id) for each in named])
    return [
        None
        if kind == each.type
        else _Unanswerable(f"resource.type: is {quoted(kind)}, not {quoted(each.type)}")
        for each, kind in zip(named, kinds, strict=True)
    ]


def _kind(view: View, id: str) -> str:
    return "" if (node := view.node(id)) is None else node.kind


async def _require_type(context: QueryContext, viewpoint: Viewpoint, resource: Entity) -> None:
    (mismatch,) = await _type_mismatches(context, viewpoint, [resource])
    if mismatch is not None:
        raise mismatch
