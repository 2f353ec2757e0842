"""Arvados: lists of users, groups, collections and links, as a dump. Ids are UUIDs."""

from collections.abc import Iterator

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import THE_LEDGER, BadInput, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Members, as_name, highest_levels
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


def read(record_set: RecordSet, context: ImportContext) -> Dump:
    """Turn Arvados's lists into a dump."""
    dump = Dump()
    ledger = context.ledger
    if LINK in record_set.whole and context.covers is None and (location := _filtered(record_set, ledger)):
        record_set.whole.remove(LINK)
        record_set.partial[LINK] = location, "these links seem to be filtered (if not, pass --covers all)"
    for location, sign in record_set.partial.values():
        if context.prune:
            raise BadInput(location, f"{sign}, and --prune needs all")
        context.diagnostics.warn(f"{sign}, so nothing is removed for being absent", location)
    for location, record in _objects(record_set):
        _add(dump, location, record, ledger)
        record.tell_names(context.people, context.taken_at)
        if record.type == USER and record.is_admin is not None:
            dump.set_member(ledger, location, ADMIN_ROLE, record.id, record.acts_as_admin)
        for caveat in record.caveats():
            context.diagnostics.warn(caveat, location)
    listed = set(dump.resources)
    known = [node.id for node in ledger.nodes() if is_uuid(_uuid(node.id))]
    dump.covered += (id for id in known if type_of(_uuid(id)) in record_set.whole)
    grants = _linked(dump, record_set, context)
    _owners_to_rows(dump, grants, ledger)
    if context.prune and LINK in record_set.whole:
        _add_unlinked(dump, known, record_set, ledger)

    for item in dump.resources.values():
        # Only a whole list of links shows that a row is gone.
        granted = grants.get(item.id, [])
        if LINK not in record_set.whole:
            named = {principal for principal, _ in granted}
            granted += ((key, row.allow[0]) for key, row in ledger.rows(item.id).items() if key not in named)
        item.rows = highest_levels([*granted, *_built_in(item.id, granted)], LEVELS)
    unseen = sum(id not in listed and ledger.node(id) is None for id in dump.resources)
    context.diagnostics.warn("created an object that only a link names; add its list", count=unseen)
    return dump


def shown(record_set: RecordSet, context: ImportContext) -> Dump:
    """Turn records into a dump of their own facts alone, with none of the ledger's."""
    dump = Dump()
    for location, record in _objects(record_set):
        _add(dump, location, record, context.ledger)
        if record.type == USER and record.acts_as_admin:
            dump.members.setdefault(ADMIN_ROLE, Members(location, set())).ids.add(record.id)
    grants = _linked(dump, record_set, context)
    _owners_to_rows(dump, grants, context.ledger)
    for item in dump.resources.values():
        granted = grants.get(item.id, [])
        built_in = _built_in(item.id, granted) if LINK in record_set.whole else ()
        item.rows = highest_levels([*granted, *built_in], LEVELS)
    return dump


def owner_of(record: Record, ledger: View) -> str | None:
    """Return a record's owner in the ledger.

    What the system user owns has no owner here, unless it had one: no event takes an owner away.
    """
    owner = record.owner_uuid or ""
    if not is_uuid(owner) or type_of(owner) not in (USER, GROUP):
        return None
    node = ledger.node(id_of(record.uuid))
    return None if is_system_user(owner) and (node is None or node.owner is None) else id_of(owner)


def _objects(record_set: RecordSet) -> list[tuple[SourceLocation, Record]]:
    found = record_set.records.values()
    return [(at, record) for at, record in found if record.type != LINK and not is_system_user(record.uuid)]


def _add(dump: Dump, location: SourceLocation, record: Record, ledger: View) -> None:
    item = DumpedResource(record.id, record.kind, location, record.title, owner=owner_of(record, ledger))
    item.must_exist = record.type == USER and as_name(record.username) is not None
    dump.add(item)


def _filtered(record_set: RecordSet, ledger: View) -> SourceLocation | None:
    """Find links that all have one head or one tail, where the ledger has several others.

    A reply does not show its filters, and its total counts only what they let through.
    """
    links = [(at, record.grant()) for at, record in record_set.records.values() if record.type == LINK]
    grants = [grant for _, grant in links if not isinstance(grant, str)]
    heads = {head for head, _, _ in grants}
    tails = {tail for _, tail, _ in grants}
    if len(heads) != 1 and len(tails) != 1:
        return None
    others = {record.id for _, record in _objects(record_set) if ledger.rows(record.id)} - heads
    holders = {principal for id in heads | others for principal in ledger.rows(id)} - tails
    is_filtered = (len(heads) == 1 and len(others) > 1) or (len(tails) == 1 and len(holders) > 1)
    return links[0][0] if is_filtered else None


def _linked(dump: Dump, record_set: RecordSet, context: ImportContext) -> _Grants:
    grants: _Grants = {}
    for location, record in record_set.records.values():
        if record.type != LINK:
            continue
        grant = record.grant()
        if isinstance(grant, str):
            context.diagnostics.warn(grant, location)
            continue
        resource, principal, level = grant
        head = _uuid(resource)
        if (
            resource not in dump.resources
            and type_of(head) in record_set.whole
            and not _is_built_in(resource)
        ):
            context.diagnostics.warn("skipped a link to something that is not in its list", location)
            continue
        for id in (resource, *filter(_is_built_in, [principal])):
            if id not in dump.resources:
                node = context.ledger.node(id)
                dump.add(DumpedResource(id, node.kind if node else kind_of(_uuid(id)), location))
        grants.setdefault(resource, []).append((principal, level))
    return grants


def _owners_to_rows(dump: Dump, grants: _Grants, ledger: View) -> None:
    """Turn the ownerships that a ledger cannot hold into rows.

    A user cannot have an owner here, nor can ownership form a ring. A `can_manage` row gives the same.
    """
    finished: set[str] = set()
    for first in sorted(dump.resources):
        path = set()
        item = dump.resources.get(first)
        while item is not None and item.owner is not None and item.id not in finished:
            path.add(item.id)
            if is_user(item.id) or item.owner in path:
                if item.owner != item.id:
                    grants.setdefault(item.id, []).append((item.owner, "can_manage"))
                node = ledger.node(item.id)
                item.owner = f"user:{_uuid(item.id)[:5]}-{USER}-{'0' * 15}" if node and node.owner else None
            item = dump.resources.get(item.owner or "")
        finished |= path


def _add_unlinked(dump: Dump, known: list[str], record_set: RecordSet, ledger: View) -> None:
    """Add the objects whose own list is not in the dump, so that pruning ends their rows too."""
    for node in filter(None, map(ledger.node, known)):
        if (
            node.id not in dump.resources
            and type_of(_uuid(node.id)) not in record_set.whole
            and ledger.rows(node.id)
        ):
            dump.add(DumpedResource(node.id, node.kind, THE_LEDGER))


def _built_in(id: str, granted: list[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Yield the rows that the built-in groups have without a link.

    Anyone may act as the anonymous user. "All users" has a link for each, if the dump is complete.
    """
    if id.endswith(_ANONYMOUS_USERS):
        yield EVERYONE, "can_read"
    elif id.endswith(_ALL_USERS) and not any(is_user(principal) for principal, _ in granted):
        yield AUTHENTICATED, "can_write"


def _is_built_in(id: str) -> bool:
    return id.endswith((_ALL_USERS, _ANONYMOUS_USERS))


def _uuid(id: str) -> str:
    return id.rpartition(":")[2]
