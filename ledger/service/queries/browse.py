"""Browsing a ledger: the tree, a search, the versions of a resource, and memberships.

Nothing here tells a token more than it could piece together from `what`, `acl` and the history.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

from ledger.model import work
from ledger.model.entries import Entry, Status, decode_entry, is_bookkeeping
from ledger.model.facts import Node, Row, View, is_resource
from ledger.model.names import BARRED, check_name, is_group, is_named_principal, is_role
from ledger.model.state import State
from ledger.model.tree import container, contents, lineage
from ledger.service.access.visibility import no_such
from ledger.service.integrity import proving
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks, in_order
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.scan import SCAN_SECONDS
from ledger.turns import in_turns, paced, paced_sort
from ledger.wire.questions import OpenTo


class NodeSummary(NamedTuple):
    """A resource or a principal. `child_count` counts what it holds directly, and `open_to` is for `read`."""

    id: str
    kind: str
    name: str | None
    container: str | None
    owner: str | None
    status: Status | None
    inherit: bool
    open_to: OpenTo | None
    child_count: int
    created: int
    published: int | None


class Matches(NamedTuple):
    """Ids in order. They are not `complete` if going through the ledger took too long."""

    ids: list[str]
    complete: bool = True


class MembershipRow(NamedTuple):
    member: str
    group: str
    position: int
    expires_at: datetime | None = None


class DirectMemberships(NamedTuple):
    """The groups that hold a principal directly, and the number of its own direct members."""

    id: str
    groups: list[str]
    members: int


async def summary(reader: ChunkedReader, id: str) -> NodeSummary | None:
    """Describe one resource or principal.

    None if it did not exist at the time. What the token may not see is refused, whether it did or not.
    """
    _require_visible(reader, id)
    return next(iter(await summaries(reader, [id])), None)


async def summaries(reader: ChunkedReader, ids: Sequence[str]) -> list[NodeSummary]:
    """Describe those of the ids that exist, and that the token may see."""
    visibility = reader.context.visibility
    rules = reader.context.ledger.rules

    def describe(view: View, id: str) -> NodeSummary | None:
        if (node := view.node(id)) is None or not _sees(reader, id):
            return None
        child_ids = contents(view, id)
        if visibility.user is not None:
            child_ids = [each for each in child_ids if _sees(reader, each)]
        return NodeSummary(
            id=id,
            kind=node.kind,
            name=node.name,
            container=visibility.name(container(view, node), reader.at),
            owner=visibility.name(node.owner, reader.at),
            status=node.status,
            inherit=node.inherit,
            open_to=None if is_named_principal(id) else rules.open_to(view, id, "read"),
            child_count=len(child_ids),
            created=node.created,
            published=node.published,
        )

    return [each for each in await reader.map(describe, ids) if each is not None]


async def ancestors(reader: ChunkedReader, id: str, most: int) -> list[NodeSummary]:
    """Describe the nearest containers, outermost first, as far up as the token may see."""
    ids = await reader.ask(lambda view: [node.id for node in islice(lineage(view, id), 1, most + 1)])
    return await summaries(reader, list(takewhile(partial(_sees, reader), ids))[::-1])


async def children(reader: ChunkedReader, id: str) -> list[str]:
    _require_visible(reader, id)
    return await _visible_ids(reader, await reader.ask(partial(_contents, reader, id)))


async def everything(reader: ChunkedReader, under: str | None) -> list[str]:
    if under is not None:
        _require_visible(reader, under)
    return await _visible_ids(reader, await reader.everything(under))


async def roots(reader: ChunkedReader) -> Matches:
    """Find where browsing begins: whatever sits in nothing that the token may see."""

    def is_root(view: View, node: Node) -> bool:
        if not is_resource(node) and not any(_sees(reader, id) for id in contents(view, node.id)):
            return False
        return (outer := container(view, node)) is None or not _sees(reader, outer)

    if _can_scan(reader):
        return await _scan(reader, is_root, SCAN_SECONDS)
    ids = await _resources(reader)
    if reader.context.ledger.state.sits_in_owner:
        ids = await _with_principals(reader, ids)
    return await _select(reader, ids, is_root, SCAN_SECONDS)


async def search(reader: ChunkedReader, text: str, seconds: float = SCAN_SECONDS) -> Matches:
    """Find whatever has each word of the text in its id, its name or an alias, in any case."""
    words = text.casefold().split()
    phonebook = Phonebook(reader.context)

    def matches(_: View, node: Node) -> bool:
        texts = " ".join((node.id, node.name or "", *phonebook.texts_of(node.id))).casefold()
        return all(word in texts for word in words)

    if _can_scan(reader):
        return await _scan(reader, matches, seconds)
    ids = await _with_principals(reader, await _resources(reader))
    return await _select(reader, ids, matches, seconds)


async def users(reader: ChunkedReader) -> list[str]:
    if (user := reader.context.visibility.user) is not None:
        return [user]
    return await in_order(await reader.ask(lambda view: list(view.users())))


async def groups(reader: ChunkedReader) -> list[str]:
    """List the groups and roles.

    A view of the past cannot list them, so one that is gone is found by its members.
    """
    ids = await reader.context.ledger.ask(lambda now: {*now.principals("group"), *now.principals("role")})
    if not reader.context.is_present(reader.at):
        reached = await reader.walk(await users(reader), lambda view, id: view.groups(id))
        ids.update(id for id in reached if is_group(id) or is_role(id))
    return (await _select(reader, ids, lambda view, node: True, math.inf)).ids


async def versions(reader: ChunkedReader, id: str) -> list[NodeSummary]:
    """List the chain of drafts and published versions, oldest first, as far as the token may see."""
    _require_visible(reader, id)

    def along(view: View, field: str) -> list[str]:
        found = []
        node = view.node(id)
        while node is not None and (other := getattr(node, field)) is not None and _sees(reader, other):
            found.append(other)
            node = view.node(other)
        return found

    chain = await reader.ask(lambda view: [*along(view, "predecessor")[::-1], id, *along(view, "successor")])
    return await summaries(reader, chain)


async def memberships(reader: ChunkedReader, member: str) -> list[MembershipRow]:
    """List the groups and roles that hold a member, then those that hold them. Each comes once."""
    _require_visible(reader, member)

    def answer(view: View) -> list[MembershipRow]:
        found: dict[str, MembershipRow] = {}
        reached = [member]
        for inner in reached:  # The list grows as it is read.
            for group, position in sorted(view.groups(inner).items()):
                membership = MembershipRow(inner, group, position, view.member_deadlines(group).get(inner))
                if group not in found and _sees_membership(reader, membership):
                    found[group] = membership
                    reached.append(group)
        return list(found.values())

    return await reader.ask(answer)


async def direct_memberships(reader: ChunkedReader, ids: Sequence[str]) -> list[DirectMemberships]:
    def describe(view: View, id: str) -> DirectMemberships:
        outer = (MembershipRow(id, group, since) for group, since in sorted(view.groups(id).items()))
        inner = (MembershipRow(member, id, since) for member, since in paced(view.members(id).items()))
        sees = partial(_sees_membership, reader)
        return DirectMemberships(id, [each.group for each in outer if sees(each)], sum(map(sees, inner)))

    return await reader.map(describe, ids)


async def members(reader: ChunkedReader, group: str) -> list[MembershipRow]:
    """List the direct members: groups, then users."""
    _require_visible(reader, group)
    found = await reader.ask(
        lambda view: paced_sort(work.listed(view.members(group).items())) if _sees(reader, group) else []
    )
    deadlines = await reader.ask(lambda view: dict(paced(view.member_deadlines(group).items())))
    every = (MembershipRow(member, group, position, deadlines.get(member)) for member, position in found)
    return [each async for some in in_chunks(every) for each in some if _sees_membership(reader, each)]


async def rows_on(reader: ChunkedReader, resource: str) -> list[tuple[str, Row]]:
    """List the rows that `acl` shows, by principal."""
    rules = reader.context.ledger.rules
    visibility = reader.context.visibility
    _require_visible(reader, resource)
    return await reader.ask(
        lambda view: sorted(visibility.rows(resource, rules.acl(view, resource), reader.at).items())
    )


async def rows_of(reader: ChunkedReader, principal: str) -> list[tuple[str, Row]]:
    """List a principal's own rows, by resource."""
    _require_visible(reader, principal)
    ids = await _visible_ids(reader, await reader.ask(lambda view: work.listed(view.granted(principal))))
    visibility = reader.context.visibility

    def row(view: View, id: str) -> Row | None:
        return visibility.rows(id, view.rows(id), reader.at).get(principal)

    return [(id, found) for id, found in zip(ids, await reader.map(row, ids), strict=True) if found]


async def entries(context: QueryContext, positions: Iterable[int]) -> dict[int, Entry]:
    """Read entries from the log, with no projection: those that the token may see, as it may see them."""
    if not (wanted := set(positions)):
        return {}
    stored = await proving.entries(context.service, context.ledger, wanted)
    found = await in_turns(lambda: [decode_entry(stored[position]) for position in paced(wanted, 8)])
    await context.visibility.prepare(found)
    return {entry.position: entry for entry in map(context.visibility.entry, found) if entry is not None}


async def corrections(context: QueryContext, positions: Collection[int]) -> set[int]:
    """Pick out the corrections among the positions that wrote some facts."""
    stored = await proving.entries(context.service, context.ledger, positions) if positions else {}
    return {position for position, data in stored.items() if is_bookkeeping(decode_entry(data).event)}


def _sees(reader: ChunkedReader, id: str) -> bool:
    visibility = reader.context.visibility
    return id != BARRED and (visibility.is_self(id, reader.at) or visibility.reads(id, reader.at))


def _require_visible(reader: ChunkedReader, id: str) -> None:
    check_name("id", id)
    if not _sees(reader, id):
        raise no_such(id, "id")


def _sees_membership(reader: ChunkedReader, membership: MembershipRow) -> bool:
    member, group, _, _ = membership
    return group != BARRED and reader.context.visibility.sees_member(group, member, reader.at)


def _contents(reader: ChunkedReader, id: str, view: View) -> list[str]:
    return work.listed(contents(view, id)) if _sees(reader, id) else []


async def _visible_ids(reader: ChunkedReader, ids: Iterable[str]) -> list[str]:
    return await in_order([id async for some in in_chunks(ids) for id in some if _sees(reader, id)])


async def _resources(reader: ChunkedReader) -> Collection[str]:
    ledger = reader.context.ledger
    user = reader.context.visibility.user
    if user is None:
        return await reader.everything(None)
    return await ledger.ask(
        lambda now: ledger.rules.possible_resources(now, user, "read", None, work.MAX_LISTED)
    )


async def _with_principals(reader: ChunkedReader, resources: Iterable[str]) -> Collection[str]:
    principals = [*await users(reader), *await groups(reader)]
    return await in_turns(lambda: dict.fromkeys(paced([*principals, *resources])))


def _can_scan(reader: ChunkedReader) -> bool:
    return reader.context.visibility.user is None and reader.context.is_present(reader.at)


async def _scan(reader: ChunkedReader, wanted: Callable[[View, Node], bool], seconds: float) -> Matches:
    """As `_select` from all that the present has, which may be too much to list."""
    deadline = time.monotonic() + seconds

    def scan(state: State) -> Matches:
        found: list[str] = []
        for node in state.nodes():
            if time.monotonic() > deadline:
                return Matches(paced_sort(found), complete=False)
            if wanted(state, node) and _sees(reader, node.id):
                found.append(node.id)
                work.require_listable(len(found))
        return Matches(paced_sort(found))

    return await reader.context.ledger.ask(scan)


async def _select(
    reader: ChunkedReader, ids: Iterable[str], wanted: Callable[[View, Node], bool], seconds: float
) -> Matches:
    def passes(view: View, id: str) -> bool:
        return (node := view.node(id)) is not None and wanted(view, node) and _sees(reader, id)

    state = reader.context.ledger.state
    if not reader.context.is_present(reader.at):
        # Loading the past is slow, and the present is a good guess at what to load first.
        likely: list[str] = []
        unlikely: list[str] = []
        async for some in in_chunks(ids):
            for id in some:
                node = state.node(id)
                if node is None or wanted(state, node):
                    likely.append(id)
                else:
                    unlikely.append(id)
        ids = likely + unlikely

    found: list[str] = []
    deadline = time.monotonic() + seconds
    async for some in in_chunks(ids):
        if time.monotonic() > deadline:
            return Matches(await in_order(found), complete=False)
        found += (id for id, passed in zip(some, await reader.map(passes, some), strict=True) if passed)
    return Matches(await in_order(found))
