"""`check`, `checks`, `acl`, `who` and `what`. The rules answer; this file picks the position and the page."""

from collections.abc import Sequence

from ledger.model.errors import Forbidden, Invalid, TooLarge
from ledger.model.facts import View
from ledger.model.names import check_name
from ledger.model.state import State
from ledger.service.access.sight import no_such
from ledger.service.queries.kept import keep, kept
from ledger.service.queries.paging import Pager
from ledger.service.queries.reading import Reading
from ledger.wire.questions import Acl, Allowed, Check, Decision, Decisions, OpenTo, ShownRow, What, Who

MAX_CHECKS = 10_000

_ANSWERS = {True: Allowed(True), False: Allowed(False)}
_NOTHING_EXISTS = State()


async def check(
    reading: Reading, asked: Check, at: str | int | None = None, explain: bool = False
) -> Decision:
    _validate(reading, asked)
    rules, position = reading.ledger.rules, await reading.position(at)
    question = asked.principal, asked.action, asked.resource, asked.kind
    if not reading.sight.reads(asked.resource, position):
        return Decision(False, position, rules.explain(_NOTHING_EXISTS, *question)[1] if explain else None)
    if not explain:
        return Decision(await reading.ask(position, lambda view: rules.check(view, *question)), position)
    allowed, steps = await reading.ask(position, lambda view: rules.explain(view, *question))
    return Decision(allowed, position, reading.sight.steps(steps, position))


async def checks(reading: Reading, asked: Sequence[Check], at: str | int | None = None) -> Decisions:
    if len(asked) > MAX_CHECKS:
        raise TooLarge(f"checks: there are {len(asked):,}, and the limit is {MAX_CHECKS:,} a request")
    for index, each in enumerate(asked):
        try:
            _validate(reading, each)
        except (Invalid, Forbidden) as error:
            raise type(error)(f"checks[{index}].{error}") from None
    rules, reads, position = reading.ledger.rules, reading.sight.reads, await reading.position(at)

    def answer(view: View) -> list[Allowed]:
        found = rules.check_each(view, asked, only=lambda id: reads(id, position))
        return [_ANSWERS[allowed] for allowed in found]

    return Decisions(await reading.ask(position, answer), position)


async def acl(reading: Reading, resource: str, at: str | int | None = None) -> Acl:
    check_name("resource", resource)
    rules, sight, position = reading.ledger.rules, reading.sight, await reading.position(at)
    sight.require(resource, position)

    def answer(view: View) -> Acl | None:
        node, version = view.node(resource), view.version(resource)
        if node is None:
            return None
        rows = sight.rows(resource, rules.acl(view, resource), position)
        return Acl(
            resource=resource,
            kind=node.kind,
            name=node.name,
            parent=sight.name(node.parent, position),
            owner=sight.name(node.owner, position),
            inherit=node.inherit,
            status=node.status,
            version=version,
            acl=[
                ShownRow(principal, rows[principal].allow, rows[principal].deny) for principal in sorted(rows)
            ],
            position=position,
        )

    if (found := await reading.ask(position, answer)) is None:
        raise no_such(resource)
    return found


async def who(
    reading: Reading,
    resource: str,
    action: str,
    *,
    kind: str | None = None,
    at: str | int | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Who:
    rules, user = reading.ledger.rules, reading.sight.user
    rules.validate_question(None, action, kind)
    check_name("resource", resource)
    pager = Pager(str, cursor, limit, "who", reading.ledger.name, resource, action, kind)
    position = await reading.position_of_list(pager, at)
    reading.sight.require(resource, position)

    def answer(view: View) -> tuple[list[str], OpenTo | None] | None:
        if view.node(resource) is None:
            return None
        if user is None:
            users = rules.who(view, resource, action, kind, after=pager.after, limit=limit + 1)
        else:
            users = [user] if rules.check(view, user, action, resource, kind) else []
        return users, rules.open_to(view, resource, action, kind)

    if (found := await reading.ask(position, answer)) is None:
        raise no_such(resource)
    users, next_cursor = pager.page(found[0], position, str)
    return Who(users, found[1], next_cursor, position)


async def what(
    reading: Reading,
    principal: str,
    action: str,
    *,
    under: str | None = None,
    kind: str | None = None,
    at: str | int | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> What:
    rules, sight = reading.ledger.rules, reading.sight
    rules.validate_question(principal, action)
    sight.require_own(principal)
    for field, name in (("under", under), ("kind", kind)):
        if name is not None:
            check_name(field, name)
    pager = Pager(str, cursor, limit, "what", reading.ledger.name, principal, action, under, kind)
    position = await reading.position_of_list(pager, at)
    if under is not None and not sight.reads(under, position):
        return What([], None, position)

    # From the second page on the candidates are kept, or a long list would cost its length for each page.
    key = "what", reading.ledger, position, principal, action, under

    def answer(view: View) -> tuple[list[str], list[str] | None]:
        among = kept(key)
        if among is None and cursor is not None:
            among = sorted(rules.possible_resources(view, principal, action, under))
        found = rules.what(
            view,
            principal,
            action,
            under=under,
            kind=kind,
            after=pager.after,
            limit=limit + 1,
            among=among,
            only=lambda id: sight.reads(id, position),
        )
        return found, among

    found, among = await reading.ask(position, answer)
    if among is not None:
        keep(key, among, len(among))
    return What(*pager.page(found, position, str), position)


def _validate(reading: Reading, asked: Check) -> None:
    reading.ledger.rules.validate_question(asked.principal, asked.action, asked.kind)
    check_name("resource", asked.resource)
    reading.sight.require_own(asked.principal)
