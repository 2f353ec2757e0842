"""The rows, memberships and ownerships through which anyone has access to a part of a ledger.

A review logs a digest of them, so which ones are found is part of the stored format.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import islice
from typing import NamedTuple

import msgspec

from ledger.model.edit import Edit
from ledger.model.errors import TooLarge
from ledger.model.events import ItemKey
from ledger.model.facts import Node, View, is_resource
from ledger.model.names import AUTHENTICATED, BARRED, EVERYONE, is_named_principal
from ledger.model.state import State
from ledger.model.tree import contents
from ledger.rules import RuleSet
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.turns import in_turns, paced_sort
from ledger.wire.shown_rows import shown_row

MAX_RESOURCES = 500_000
MAX_ITEMS = 200_000


class Grant(NamedTuple):
    """An item as one view has it. `since` is the entry that gave each right, or the item if it has none."""

    key: ItemKey
    rights: tuple[str, ...]
    since: tuple[int, ...]
    expires_at: datetime | None = None


@dataclass
class Network:
    """The grants that bear on some `resources`, and how rights flow between them.

    `above` has the container from which each node inherits. A principal comes by all that a group holds
    through the grants that are `passing`. Owning a group does not, as a rule: it only lets one join.
    """

    resources: Collection[str]
    roles: Collection[str]
    user_count: int
    grants: list[Grant]
    passing: set[ItemKey]
    above: dict[str, str]


def item_id(key: ItemKey) -> str:
    """The short name by which a request means an item. It is the same in every review."""
    return hashlib.sha256("\n".join((key.kind, key.resource, key.principal)).encode()).hexdigest()[:24]


async def digest_of(grants: Iterable[Grant]) -> str:
    """Hash the grants, in any order: SHA-256 over the sorted SHA-256 of each as a JSON array."""
    hashes = [
        hashlib.sha256(msgspec.json.encode((key.kind, key.resource, key.principal, rights))).digest()
        async for some in in_chunks(grants)
        for key, rights, _, _ in some
    ]
    return hashlib.sha256(b"".join(await in_turns(lambda: paced_sort(hashes)))).hexdigest()


def grant_in(view: View, key: ItemKey) -> Grant | None:
    """The item in a view, if it stands there. A row that only denies is none: taking it away gives access."""
    if key.kind == "row":
        row = view.rows(key.resource).get(key.principal)
        if row is None or not row.allow:
            return None
        deadline = shown_row(key.principal, row).expires_at
        return Grant(key, row.allow, tuple(map(row.since, row.allow)), deadline)
    if key.kind == "membership":
        since = view.members(key.resource).get(key.principal)
        deadline = view.member_deadlines(key.resource).get(key.principal)
        return None if since is None else Grant(key, (), (since,), deadline)
    node = view.node(key.resource)
    return Grant(key, (), (node.owner_since,)) if node and node.owner == key.principal else None


def owners_rights(rules: RuleSet) -> list[str]:
    """The rights that owning a resource gives by itself."""
    edit = Edit(State(), 0)
    edit.create("resource", "folder", owner="user:owner")
    return rules.held(edit.state, "user:owner", rules.vocabulary.rights.names, "resource")[0]


async def find_network(reader: ChunkedReader, rules: RuleSet, under: str | None) -> Network:
    """Go back from the resources to whoever holds them, by way of containers, groups and roles."""
    resources = await _resources(reader, under)
    roles = {role for action in rules.actions for role in rules.roles_behind(action)} - {BARRED}
    users = await reader.ask(lambda view: list(view.users()))
    network = Network(resources, roles, len(users), [], set(), {})
    seen = {*resources, *roles}
    if under is None:  # Also the groups that hold nothing yet.
        seen.update(await reader.walk([*users, AUTHENTICATED, EVERYONE], _principals_after))
    layer = list(seen)
    read = partial(_into, rules, bool(owners_rights(rules)))
    while layer:
        heads, layer = layer, []
        async for some in in_chunks(heads):
            for id, (above, grants) in zip(some, await reader.map(read, some), strict=True):
                tails = [grant.key.principal for grant, is_passing in grants if is_passing]
                if above is not None:
                    network.above[id] = above
                    tails.append(above)
                layer += (tail for tail in dict.fromkeys(tails) if tail not in seen)
                seen.update(tails)
                for grant, is_passing in grants:
                    if is_passing or under is None or grant.key.kind == "ownership":
                        network.grants.append(grant)
                    if is_passing:
                        network.passing.add(grant.key)
            _require_at_most(MAX_ITEMS, network.grants, "items")
    return network


async def _resources(reader: ChunkedReader, under: str | None) -> set[str]:
    if under is None:
        found = await reader.ask(lambda view: set(islice(view.resources(), MAX_RESOURCES + 1)))
        _require_at_most(MAX_RESOURCES, found, "resources")
        return found
    found, layer = {under}, [under]
    while layer:
        containers, layer = layer, []
        async for some in in_chunks(containers):
            for ids in await reader.map(lambda v, id: list(islice(contents(v, id), MAX_RESOURCES)), some):
                layer += ids
                found.update(ids)
            _require_at_most(MAX_RESOURCES, found, "resources")
    return found


def _principals_after(view: View, id: str) -> Iterator[str]:
    return (
        head
        for head in (*view.groups(id), *view.granted(id), *view.owned(id))
        if is_named_principal(head) and head != BARRED
    )


def _into(
    rules: RuleSet, owning_counts: bool, view: View, id: str
) -> tuple[str | None, list[tuple[Grant, bool]]]:
    """The container that a node inherits from, and the grants on it, each with whether it passes."""
    if (node := view.node(id)) is None:
        return None, []
    above = _inherits_from(rules, view, node)
    is_principal = is_named_principal(id)
    keys = [ItemKey("membership", id, member) for member in (view.members(id) if is_principal else ())]
    if (rows := view.rows(id)) and rules.acl(view, id) == rows:
        keys += (ItemKey("row", id, principal) for principal in rows)
    if node.owner not in (None, above) and (owning_counts or is_principal):
        keys.append(ItemKey("ownership", id, node.owner or ""))
    passing = set(rules.upstream(view, id)) if is_principal else None

    def passes(key: ItemKey) -> bool:
        is_only_in_charge = key.kind == "ownership" and not view.sits_in_owner
        return passing is None or (key.principal in passing and not is_only_in_charge)

    return above, [(grant, passes(key)) for key in keys if (grant := grant_in(view, key))]


def _inherits_from(rules: RuleSet, view: View, node: Node) -> str | None:
    if view.sits_in_owner:  # To be owned by a project is to lie in it, which is nobody's privilege.
        return node.owner if node.owner is not None and is_resource(view.node(node.owner)) else None
    return node.parent if rules.reaches_down and node.inherit else None


def _require_at_most(most: int, found: Collection[object], what: str) -> None:
    if len(found) > most:
        raise TooLarge(f"a review has at most {most:,} {what}; review one folder at a time", field="under")
