"""Arvados: lists of users, groups, collections and links, as a snapshot. Ids are UUIDs."""

from collections.abc import Iterator

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, highest_levels
from ledger.importing.sources.arvados.records import (
    GROUP,
    LEVELS,
    LINK,
    USER,
    Record,
    RecordSet,
    id_of,
    is_system_user,
    is_uuid,
    kind_of,
    type_of,
)
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_user

_Grants = dict[str, list[tuple[str, str]]]  # Each resource's principals and levels.

_ALL_USERS = f"-{GROUP}-{'f' * 15}"
_ANONYMOUS_USERS = f"-{GROUP}-anonymouspublic"


def read(dump: RecordSet, context: ImportContext) -> Dump:
    snapshot, ledger = Dump(), context.ledger
    if context.prune and dump.partial:
        raise BadInput(
            next(iter(dump.partial.values())), "pages of this list are missing, and --prune needs all"
        )
    for place, record in dump.records.values():
        if record.type != LINK and not is_system_user(record.uuid):
            _add(snapshot, place, record, context)
    listed = set(snapshot.items)
    known = [node.id for node in ledger.nodes() if is_uuid(_uuid(node.id))]
    snapshot.covered = [id for id in known if type_of(_uuid(id)) in dump.whole]
    grants = _linked(snapshot, dump, context)
    _owners_to_rows(snapshot, grants, ledger)
    if context.prune and LINK in dump.whole:
        _add_unlinked(snapshot, known, dump, ledger)

    for item in snapshot.items.values():
        # Only a whole list of links shows that a row is gone.
        granted = grants.get(item.id, [])
        if LINK not in dump.whole:
            named = {principal for principal, _ in granted}
            granted += ((key, row.allow[0]) for key, row in ledger.rows(item.id).items() if key not in named)
        item.rows = highest_levels([*granted, *_built_in(item.id, granted)], LEVELS)
    unseen = sum(id not in listed and ledger.node(id) is None for id in snapshot.items)
    context.diagnostics.warn("created an object that only a link names; add its list", count=unseen)
    return snapshot


def owner_of(record: Record, ledger: View) -> str | None:
    """What the system user owns has no owner here, unless it had one: no event takes an owner away."""
    owner = record.owner_uuid or ""
    if not is_uuid(owner) or type_of(owner) not in (USER, GROUP):
        return None
    node = ledger.node(id_of(record.uuid))
    return None if is_system_user(owner) and (node is None or node.owner is None) else id_of(owner)


def _add(snapshot: Dump, place: SourceLocation, record: Record, context: ImportContext) -> None:
    item = snapshot.add(DumpedResource(id_of(record.uuid), record.kind, place, record.title))
    item.owner = owner_of(record, context.ledger)
    if record.type == USER and record.is_admin is not None:
        is_admin = record.is_admin and record.is_active is not False
        snapshot.set_member(context.ledger, place, ADMIN_ROLE, item.id, is_admin)
    if record.is_active is False:
        context.diagnostics.warn("an inactive user keeps its links here", place)
    if record.is_trashed:
        context.diagnostics.warn("what is in the trash exists here until Arvados deletes it", place)


def _linked(snapshot: Dump, dump: RecordSet, context: ImportContext) -> _Grants:
    grants: _Grants = {}
    for place, record in dump.records.values():
        if record.type != LINK:
            continue
        if isinstance(grant := record.grant(), str):
            context.diagnostics.warn(grant, place)
            continue
        resource, principal, level = grant
        head = _uuid(resource)
        if resource not in snapshot.items and type_of(head) in dump.whole and not _is_built_in(resource):
            context.diagnostics.warn("skipped a link to something that is not in its list", place)
            continue
        for id in (resource, *filter(_is_built_in, [principal])):
            if id not in snapshot.items:
                node = context.ledger.node(id)
                snapshot.add(DumpedResource(id, node.kind if node else kind_of(_uuid(id)), place))
        grants.setdefault(resource, []).append((principal, level))
    return grants


def _owners_to_rows(snapshot: Dump, grants: _Grants, ledger: View) -> None:
    """A user cannot have an owner here, nor can ownership form a ring. A `can_manage` row gives the same."""
    finished: set[str] = set()
    for first in sorted(snapshot.items):
        path, item = set(), snapshot.items.get(first)
        while item is not None and item.owner is not None and item.id not in finished:
            path.add(item.id)
            if is_user(item.id) or item.owner in path:
                if item.owner != item.id:
                    grants.setdefault(item.id, []).append((item.owner, "can_manage"))
                node = ledger.node(item.id)
                item.owner = f"user:{_uuid(item.id)[:5]}-{USER}-{'0' * 15}" if node and node.owner else None
            item = snapshot.items.get(item.owner or "")
        finished |= path


def _add_unlinked(snapshot: Dump, known: list[str], dump: RecordSet, ledger: View) -> None:
    """Pruning also ends the rows of objects whose own list is not in the dump."""
    place = SourceLocation("the ledger")
    for node in filter(None, map(ledger.node, known)):
        if (
            node.id not in snapshot.items
            and type_of(_uuid(node.id)) not in dump.whole
            and ledger.rows(node.id)
        ):
            snapshot.add(DumpedResource(node.id, node.kind, place))


def _built_in(id: str, granted: list[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Anyone may act as the anonymous user. "All users" has a link for each, if the dump is complete."""
    if id.endswith(_ANONYMOUS_USERS):
        yield EVERYONE, "can_read"
    elif id.endswith(_ALL_USERS) and not any(is_user(principal) for principal, _ in granted):
        yield AUTHENTICATED, "can_write"


def _is_built_in(id: str) -> bool:
    return id.endswith((_ALL_USERS, _ANONYMOUS_USERS))


def _uuid(id: str) -> str:
    return id.rpartition(":")[2]
