"""`members`, `groups` and `owned`: who belongs to what, and who owns what."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from datetime import datetime

from msgspec.structs import replace

from ledger.model import names
from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, BARRED, EVERYONE, is_group, is_user
from ledger.model.work import listed, require_listable
from ledger.service.access.visibility import no_such
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks, in_order
from ledger.service.queries.engine.context import At, QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.restating.viewpoint import Viewpoint
from ledger.turns import paced
from ledger.wire.people import Membership, Memberships, OwnedResource, OwnedResources
from ledger.wire.shown_rows import shown_row

# A principal's neighbours in one direction, each with the position of the entry behind the link.
_Links = Callable[[View, str], Mapping[str, int]]


async def members(
    context: QueryContext,
    group: str,
    *,
    effective: bool = False,
    at: At = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Memberships:
    """Answer with a page of a group's members. With `effective`, those of the groups within it count too."""
    names.check_group("group", group)
    pager = Pager(str, cursor, limit, "members", context.ledger.name, group, effective)
    reader = ChunkedReader(context, await context.viewpoint_of_list(pager, at))
    visibility = context.visibility

    def links(view: View, id: str) -> Mapping[str, int]:
        return members_of(view, id) if not is_user(id) and visibility.reads_acl(id, reader.at) else {}

    def is_shown(view: View) -> bool:
        return view.node(group) is not None and visibility.reads_acl(group, reader.at)

    if not await reader.ask(is_shown):
        raise no_such(group, "group")
    found, next_cursor = await _page(reader, pager, "members", [group], links, effective)
    shown = await reader.map(
        lambda view, each: replace(each, expires_at=_deadline(view, each.via or group, each.member)),
        [Membership(member, group, via, position) for member, via, position in found],
    )
    return reader.at.mark(Memberships(shown, next_cursor, reader.position))


async def groups(
    context: QueryContext,
    member: str,
    *,
    effective: bool = False,
    at: At = None,
    limit: int = 100,
    cursor: str | None = None,
) -> Memberships:
    """Answer with a page of a member's groups and roles. With `effective`, those around them count too."""
    names.check_member("member", member)
    visibility = context.visibility
    visibility.require_own(member, "member")
    pager = Pager(str, cursor, limit, "groups", context.ledger.name, member, effective)
    reader = ChunkedReader(context, await context.viewpoint_of_list(pager, at))

    def links(view: View, id: str) -> Mapping[str, int]:
        found = groups_of(view, id).items()
        return {group: since for group, since in found if visibility.sees_member(group, id, reader.at)}

    starts = [member]
    if effective and is_user(member):
        starts += await reader.ask(
            lambda view: [] if BARRED in view.groups(member) else [AUTHENTICATED, EVERYONE]
        )
    found, next_cursor = await _page(reader, pager, "groups", starts, links, effective)
    shown = await reader.map(
        lambda view, each: replace(each, expires_at=_deadline(view, each.group, each.via or member)),
        [Membership(member, group, via, position) for group, via, position in found],
    )
    return reader.at.mark(Memberships(shown, next_cursor, reader.position))


async def owned(
    context: QueryContext, owner: str, *, at: At = None, limit: int = 100, cursor: str | None = None
) -> OwnedResources:
    """Answer with a page of the resources and groups whose own owner this is."""
    context.visibility.require_everything()
    names.check_owner("owner", owner)
    pager = Pager(str, cursor, limit, "owned", context.ledger.name, owner)
    reader = ChunkedReader(context, await context.viewpoint_of_list(pager, at))
    key = "owned", context.ledger, reader.at.pin, owner
    ordered = page_cache.get(key) or await in_order(await reader.ask(lambda view: listed(view.owned(owner))))
    ids, next_cursor = _cut(reader, pager, ordered)
    if next_cursor is not None:
        page_cache.put(key, ordered, len(ordered))
    nodes = await reader.map(lambda view, id: view.node(id), ids)
    in_log = ChunkedReader(context, Viewpoint(reader.position))  # A version is the log's own count.
    versions = await in_log.map(lambda view, id: view.version(id), ids)
    shown = [
        OwnedResource(node.id, node.kind, node.name, version)
        for node, version in zip(nodes, versions, strict=True)
        if node is not None
    ]
    return reader.at.mark(OwnedResources(shown, next_cursor, reader.position))


async def _page(
    reader: ChunkedReader, pager: Pager[str], name: str, starts: list[str], links: _Links, effective: bool
) -> tuple[list[tuple[str, str | None, int]], str | None]:
    """A page of what the links lead to: each with what it is reached through, and that link's position."""
    user = reader.context.visibility.user
    key = name, reader.context.ledger, reader.at.pin, starts[0], effective, user
    ordered, reached = page_cache.get(key) or await _reached(reader, starts, links, effective)
    ids, next_cursor = _cut(reader, pager, ordered)
    if next_cursor is not None and user is None:  # What a user may see depends on the present.
        page_cache.put(key, (ordered, reached), 2 * len(ordered))
    return [(id, *reached[id]) for id in ids], next_cursor


async def _reached(
    reader: ChunkedReader, starts: list[str], links: _Links, effective: bool
) -> tuple[list[str], dict[str, tuple[str | None, int]]]:
    reached: dict[str, tuple[str | None, int]] = {}
    layer = starts
    while layer:
        new = []
        async for onward in reader.runs(lambda view, id: listed(links(view, id).items()), layer):
            async for some in in_chunks((tail, *link) for tail, heads in onward for link in heads):
                for tail, head, position in some:
                    if head not in reached and head != starts[0]:
                        reached[head] = (None if tail == starts[0] else tail), position
                        new.append(head)
                require_listable(len(reached))
        layer = await in_order(id for id in paced(new) if effective and not is_user(id))
    return await in_order(reached), reached


def _cut(reader: ChunkedReader, pager: Pager[str], ordered: list[str]) -> tuple[list[str], str | None]:
    first = 0 if pager.after is None else bisect_right(ordered, pager.after)
    return pager.page(ordered[first : first + pager.limit + 1], reader.at.pin, str)


def members_of(view: View, group: str) -> Mapping[str, int]:
    """Where things sit in their owners, a group's members are its owner and those with a row on it."""
    if not view.sits_in_owner or not is_group(group) or (node := view.node(group)) is None:
        return view.members(group)
    found = {principal: min(map(row.since, row.allow)) for principal, row in view.rows(group).items()}
    return found if node.owner is None else found | {node.owner: node.owner_since}


def groups_of(view: View, member: str) -> Mapping[str, int]:
    found = {group: since for group, since in view.groups(member).items() if group != BARRED}
    if view.sits_in_owner:
        for group in filter(is_group, (*view.granted(member), *view.owned(member))):
            found[group] = members_of(view, group)[member]
    return found


def _deadline(view: View, group: str, member: str) -> datetime | None:
    """When a direct membership ends. One that rests on a row ends with the last of the row's rights."""
    if not view.sits_in_owner or not is_group(group) or (node := view.node(group)) is None:
        return view.member_deadlines(group).get(member)
    if member == node.owner or (row := view.rows(group).get(member)) is None:
        return None
    shown = shown_row(member, row)
    return shown.then[-1].expires_at if shown.then else shown.expires_at
