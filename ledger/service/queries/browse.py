"""Finding one's way about a ledger: the tree, a search, the versions of a resource, and memberships.

Nothing here tells a token more than it could piece together from `what`, `acl` and the history.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

from ledger.model.entries import Entry, Status, decode_entry
from ledger.model.facts import Node, Row, View
from ledger.model.names import check_name, is_group, is_named_principal, is_role
from ledger.model.tree import container, contents, lineage
from ledger.service.access.sight import no_such
from ledger.service.integrity import proving
from ledger.service.queries.reading import Reading
from ledger.service.queries.scan import SCAN_SECONDS
from ledger.service.queries.survey import Survey, in_order, in_runs
from ledger.wire.questions import OpenTo


class Thing(NamedTuple):
    """A resource or a principal. `inside` counts what it holds directly, and `open_to` is for `read`."""

    id: str
    kind: str
    name: str | None
    container: str | None
    owner: str | None
    status: Status | None
    inherit: bool
    open_to: OpenTo | None
    inside: int
    created: int
    published: int | None


class Found(NamedTuple):
    """Ids in order. They are not `complete` if going through the ledger took too long."""

    ids: list[str]
    complete: bool = True


class Membership(NamedTuple):
    member: str
    group: str
    position: int


class Ties(NamedTuple):
    """The groups that hold a principal directly, and the number of its own direct members."""

    id: str
    groups: list[str]
    members: int


async def thing(survey: Survey, id: str) -> Thing | None:
    """None if it did not exist at the time. What the token may not see is refused, whether it did or not."""
    _require(survey, id)
    return next(iter(await things(survey, [id])), None)


async def things(survey: Survey, ids: Sequence[str]) -> list[Thing]:
    """Those that exist, and that the token may see."""
    sight, rules, position = survey.reading.sight, survey.reading.ledger.rules, survey.position

    def describe(view: View, id: str) -> Thing | None:
        if (node := view.node(id)) is None or not _sees(survey, id):
            return None
        inside = contents(view, id)
        return Thing(
            id=id,
            kind=node.kind,
            name=node.name,
            container=sight.name(container(view, node), position),
            owner=sight.name(node.owner, position),
            status=node.status,
            inherit=node.inherit,
            open_to=None if is_named_principal(id) else rules.open_to(view, id, "read"),
            inside=len(inside) if sight.user is None else sum(_sees(survey, each) for each in inside),
            created=node.created,
            published=node.published,
        )

    return [each for each in await survey.map(describe, ids) if each is not None]


async def above(survey: Survey, id: str, most: int) -> list[Thing]:
    """The nearest containers, outermost first, as far up as the token may see."""
    ids = await survey.ask(lambda view: [node.id for node in islice(lineage(view, id), 1, most + 1)])
    return await things(survey, list(takewhile(partial(_sees, survey), ids))[::-1])


async def inside(survey: Survey, id: str) -> list[str]:
    _require(survey, id)
    return await _seen(survey, await survey.ask(lambda view: list(contents(view, id))))


async def everything(survey: Survey, under: str | None) -> list[str]:
    if under is not None:
        _require(survey, under)
    return await _seen(survey, await survey.everything(under))


async def tops(survey: Survey) -> Found:
    """Where browsing begins: whatever sits in nothing that the token may see."""

    def is_top(view: View, node: Node) -> bool:
        if is_named_principal(node.id) and not any(_sees(survey, id) for id in contents(view, node.id)):
            return False
        return (outer := container(view, node)) is None or not _sees(survey, outer)

    ids = await _resources(survey)
    if survey.reading.ledger.state.sits_in_owner:
        ids = [*await users(survey), *await groups(survey), *ids]
    return await _select(survey, ids, is_top, SCAN_SECONDS)


async def search(survey: Survey, text: str, seconds: float = SCAN_SECONDS) -> Found:
    """Whatever has each word of the text in its id or its name, in any case."""
    words = text.casefold().split()

    def matches(_: View, node: Node) -> bool:
        both = f"{node.id} {node.name or ''}".casefold()
        return all(word in both for word in words)

    ids = [*await users(survey), *await groups(survey), *await _resources(survey)]
    return await _select(survey, ids, matches, seconds)


async def users(survey: Survey) -> list[str]:
    if (user := survey.reading.sight.user) is not None:
        return [user]
    return await in_order(await survey.ask(lambda view: list(view.users())))


async def groups(survey: Survey) -> list[str]:
    """Groups and roles. A view of the past cannot list them, so one that is gone is found by its members."""
    state = survey.reading.ledger.state
    ids = {node.id for node in state.nodes() if node.id.startswith(("group:", "role:"))}
    if survey.position < state.head.changed:
        reached = await survey.walk(await users(survey), lambda view, id: view.groups(id))
        ids.update(id for id in reached if is_group(id) or is_role(id))
    return (await _select(survey, ids, lambda view, node: True, math.inf)).ids


async def versions(survey: Survey, id: str) -> list[Thing]:
    """The chain of drafts and published versions, oldest first, as far as the token may see."""
    _require(survey, id)

    def along(view: View, field: str) -> list[str]:
        found, node = [], view.node(id)
        while node is not None and (other := getattr(node, field)) is not None and _sees(survey, other):
            found.append(other)
            node = view.node(other)
        return found

    chain = await survey.ask(lambda view: [*along(view, "predecessor")[::-1], id, *along(view, "successor")])
    return await things(survey, chain)


async def memberships(survey: Survey, member: str) -> list[Membership]:
    """The groups and roles that hold a member, then those that hold them. Each comes once."""
    _require(survey, member)

    def answer(view: View) -> list[Membership]:
        found: dict[str, Membership] = {}
        reached = [member]
        for inner in reached:  # The list grows as it is read.
            for group, position in sorted(view.groups(inner).items()):
                if group not in found and _sees_membership(
                    survey, each := Membership(inner, group, position)
                ):
                    found[group] = each
                    reached.append(group)
        return list(found.values())

    return await survey.ask(answer)


async def ties(survey: Survey, ids: Sequence[str]) -> list[Ties]:
    def of(view: View, id: str) -> Ties:
        outer = (Membership(id, group, since) for group, since in sorted(view.groups(id).items()))
        inner = (Membership(member, id, since) for member, since in view.members(id).items())
        sees = partial(_sees_membership, survey)
        return Ties(id, [each.group for each in outer if sees(each)], sum(map(sees, inner)))

    return await survey.map(of, ids)


async def members(survey: Survey, group: str) -> list[Membership]:
    """The direct members: groups, then users."""
    _require(survey, group)
    found = await survey.ask(lambda view: sorted(view.members(group).items()))
    every = (Membership(member, group, position) for member, position in found)
    return [each async for some in in_runs(every) for each in some if _sees_membership(survey, each)]


async def rows_on(survey: Survey, resource: str) -> list[tuple[str, Row]]:
    """The rows that `acl` shows, by principal."""
    rules, sight = survey.reading.ledger.rules, survey.reading.sight
    _require(survey, resource)
    return await survey.ask(
        lambda view: sorted(sight.rows(resource, rules.acl(view, resource), survey.position).items())
    )


async def rows_of(survey: Survey, principal: str) -> list[tuple[str, Row]]:
    """A principal's own rows, by resource."""
    _require(survey, principal)
    ids = await _seen(survey, await survey.ask(lambda view: list(view.granted(principal))))
    sight = survey.reading.sight

    def row(view: View, id: str) -> Row | None:
        return sight.rows(id, view.rows(id), survey.position).get(principal)

    return [(id, found) for id, found in zip(ids, await survey.map(row, ids), strict=True) if found]


async def entries(reading: Reading, positions: Iterable[int]) -> dict[int, Entry]:
    """Those that the token may see, as it may see them. They come from the log, with no projection."""
    if not (wanted := set(positions)):
        return {}
    stored = await proving.entries(reading.service, reading.ledger, wanted)
    seen = (reading.sight.entry(decode_entry(stored[position])) for position in wanted)
    return {entry.position: entry for entry in seen if entry is not None}


def _sees(survey: Survey, id: str) -> bool:
    sight = survey.reading.sight
    return id == sight.user or sight.reads(id, survey.position)


def _require(survey: Survey, id: str) -> None:
    check_name("id", id)
    if not _sees(survey, id):
        raise no_such(id, "id")


def _sees_membership(survey: Survey, membership: Membership) -> bool:
    sight = survey.reading.sight
    return membership.member == sight.user or sight.reads_acl(membership.group, membership.position)


async def _seen(survey: Survey, ids: Iterable[str]) -> list[str]:
    return await in_order([id async for some in in_runs(ids) for id in some if _sees(survey, id)])


async def _resources(survey: Survey) -> Collection[str]:
    ledger, user = survey.reading.ledger, survey.reading.sight.user
    if user is None:
        return await survey.everything(None)
    return ledger.rules.possible_resources(ledger.state, user, "read")


async def _select(
    survey: Survey, ids: Iterable[str], wanted: Callable[[View, Node], bool], seconds: float
) -> Found:
    def passes(view: View, id: str) -> bool:
        return (node := view.node(id)) is not None and wanted(view, node) and _sees(survey, id)

    state = survey.reading.ledger.state
    if survey.position < state.head.changed:
        # Loading the past is slow, and the present is a good guess at what to load first.
        likely: list[str] = []
        unlikely: list[str] = []
        async for some in in_runs(ids):
            for id in some:
                (likely if (node := state.node(id)) is None or wanted(state, node) else unlikely).append(id)
        ids = likely + unlikely

    found: list[str] = []
    deadline = time.monotonic() + seconds
    async for some in in_runs(ids):
        if time.monotonic() > deadline:
            return Found(await in_order(found), complete=False)
        found += (id for id, passed in zip(some, await survey.map(passes, some), strict=True) if passed)
    return Found(await in_order(found))
