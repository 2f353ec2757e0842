"""iRODS: the outputs of its tools, as one dump. Ids are paths; principals are NAME#ZONE."""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from ledger.disk.spill import SpillDict
from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Members, Rows, highest_levels, rows_in
from ledger.importing.input.spellings import Spellings
from ledger.importing.input.text import Document
from ledger.importing.sources.irods import baton, group_lists, queries
from ledger.importing.sources.irods.catalogue import (
    EXACT,
    GROUPADMIN,
    LEVELS,
    SPELLINGS,
    Catalogue,
    ListedGrant,
    ListedObject,
    is_anonymous,
    level_of,
    principal_of,
    with_zone,
)
from ledger.importing.sources.irods.listing import is_listing, read_listing
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, EVERYONE, is_group, is_user, quoted

_MAX_KNOWN_ACLS = 10_000


def read(catalogue: Catalogue, context: ImportContext) -> Dump:
    """Turn what the outputs show into a dump."""
    dump = Dump.of_any_size()
    dump.partial = catalogue.partial
    zone = _local_zone(catalogue, context.ledger)
    _add_members(dump, catalogue, zone, context)
    objects = _ObjectReader(dump, catalogue, zone, context)
    objects.add_all()
    for group in sorted(filter(is_group, objects.holders)):
        if group in dump.members or context.ledger.members(group):
            continue
        if group.startswith("group:public#"):  # iRODS puts every user in it, but for anonymous.
            dump.members[group] = Members(SourceLocation("the group public"), {AUTHENTICATED})
        else:
            context.diagnostics.warn(
                "no members are known of a group; add the output of iadmin lg", detail=quoted(group)
            )
    return dump


def catalogue_of(documents: Sequence[Document], context: ImportContext) -> Catalogue:
    """Read listings, baton's JSON, the results of queries and group lists."""
    catalogue = Catalogue(context.diagnostics)
    results = []
    for document in documents:
        if baton.is_baton(document):
            baton.read_baton(document, catalogue)
        elif queries.is_result(document):
            if is_listing(document):
                raise BadInput(
                    document.file.location, "holds both a listing and a query's rows; save each apart"
                )
            results.append(document)
        else:
            listing, groups = group_lists.listing_and_groups(document)
            for listed in read_listing(listing, context.diagnostics):
                catalogue.add(listed)
            group_lists.read_groups(groups, catalogue.groups)
    queries.read_results(results, catalogue, context)
    return catalogue


def groups_in(catalogue: Catalogue, ledger: View) -> set[str]:
    """Find each NAME#ZONE that the outputs show to be a group."""
    zone = _local_zone(catalogue, ledger)
    names = [*catalogue.marked_groups, *catalogue.groups]
    names += (name for name, (_, type) in catalogue.user_types.items() if type == "rodsgroup")
    return {with_zone(name, zone) for name in names}


def _add_members(dump: Dump, catalogue: Catalogue, zone: str, context: ImportContext) -> None:
    for name, members in catalogue.groups.items():
        if members is not None:
            users = {f"user:{with_zone(member, zone)}" for member in members.ids}
            group = f"group:{with_zone(name, zone)}"
            dump.members.setdefault(group, Members(members.location, set())).ids.update(users)
    for name, (location, type) in catalogue.user_types.items():
        if type != "rodsgroup":
            user = f"user:{with_zone(name, zone)}"
            dump.set_member(context.ledger, location, ADMIN_ROLE, user, type == "rodsadmin")
        if type == "groupadmin":
            context.diagnostics.warn(GROUPADMIN, location)


class _Acl(NamedTuple):
    rows: Rows
    creator: str | None
    inexact: list[str]  # The access types that have no level of their own.


class _ObjectReader:
    """Adds a catalogue's folders and files to a dump, in one reading of them.

    It warns of new ids that look like others, as they do in a table that someone has edited.
    """

    def __init__(self, dump: Dump, catalogue: Catalogue, zone: str, context: ImportContext) -> None:
        self.holders: set[str] = set()  # Every principal that has a row.
        self._dump = dump
        self._objects = catalogue.objects
        self._zone = zone
        self._context = context
        self._ledger = context.ledger
        self._groups = groups_in(catalogue, context.ledger)
        self._spellings = Spellings(context.ledger, context.diagnostics)
        self._acl_of = lru_cache(_MAX_KNOWN_ACLS)(self._read_acl)
        self._principals = cache(self._read_name)
        self._parents: SpillDict[SourceLocation] = SpillDict(SourceLocation)
        self._parent: str | None = None  # That of the last item, and what the ledger has in it.
        self._siblings: Collection[str] = ()
        root = catalogue.objects.get("/")
        self._has_root = self._ledger.node("/") is not None or (root is not None and not root.is_doubtful)

    def add_all(self) -> None:
        has_blocks = False
        for listed in self._objects.values():
            has_blocks |= listed.has_block
            self._add_listed(listed)
        if self._context.prune and not has_blocks:
            self._context.diagnostics.warn(
                "nothing is pruned, since only ils and baton's --contents show all of a folder"
            )
        while parents := self._parents:  # Those that are not listed exist all the same, up to the zone.
            self._parents = SpillDict(SourceLocation)
            for id, location in parents.items():
                if id not in self._dump.resources:
                    self._add(DumpedResource(id, "folder", location))

    def _add_listed(self, listed: ListedObject) -> None:
        diagnostics = self._context.diagnostics
        path = listed.path
        if listed.is_doubtful and self._ledger.node(path) is None:
            doubt = "skipped a name that may be a stray, wrapped or cut line"
            diagnostics.warn(doubt, listed.location, detail=quoted(path))
            return
        item = DumpedResource(path, "folder" if listed.is_folder else "file", listed.location)
        item.inherit = listed.inherit
        if listed.entries is not None:
            item.rows, item.creator, inexact = self._acl_of(listed.entries)
            for access in inexact:
                level_of(access, listed.location, diagnostics)
            if listed.is_part:
                item.rows = _with_the_rest(item.rows, listed, self._context)
                item.creator = _first_owner(item.rows)
        elif self._ledger.node(path) is None:
            doubt = "the ACL is not shown, so nobody has access yet; list with ils -Ar"
            diagnostics.warn(doubt, listed.location)
        if listed.has_block:
            self._dump.covered += self._ledger.children(path)
        self._add(item)

    def _add(self, item: DumpedResource) -> None:
        """Add an item, with the parent that its path names."""
        parent = item.id.rpartition("/")[0] or ("/" if self._has_root and item.id != "/" else None)
        if parent != self._parent:
            self._parent = parent
            self._siblings = () if parent is None else self._ledger.children(parent)
            if parent is not None:
                self._parents.setdefault(parent, item.location)
        item.parent = self._parent
        self._dump.add(item)
        if item.id not in self._siblings:
            self._spellings.check_id(item.id, item.location)
        for principal in item.rows or ():
            if principal not in self.holders:
                self.holders.add(principal)
                self._spellings.check_id(principal, item.location)

    def _read_acl(self, entries: tuple[ListedGrant, ...]) -> _Acl:
        levels = [(entry.name, SPELLINGS[entry.access]) for entry in entries]
        grants = [(key, level) for name, level in levels if level for key in self._principals(name)]
        rows = highest_levels(grants, LEVELS)
        return _Acl(rows, _first_owner(rows), [each.access for each in entries if each.access not in EXACT])

    def _read_name(self, name: str) -> list[str]:
        """Give a name's principal, and `everyone` too for a group of which anonymous is a member."""
        name = with_zone(name, self._zone)
        principal = principal_of(name, self._ledger, name in self._groups)
        shown = self._dump.members.get(principal)
        members = self._ledger.members(principal) if shown is None else shown.ids
        return [principal, EVERYONE] if any(map(is_anonymous, members)) else [principal]


def _first_owner(rows: Rows) -> str | None:
    return min((key for key, row in rows.items() if is_user(key) and "own" in row.allow), default=None)


def _with_the_rest(shown: Rows, listed: ListedObject, context: ImportContext) -> Rows:
    """Lay a part of an ACL over the rows that the ledger has."""
    rows = rows_in(context.ledger, listed.path) | dict(shown)
    if len(rows) > len(shown):
        context.diagnostics.warn(
            "kept the rows that an ACL lacks, since the query seems to pick only some; "
            "if it does not, pass --covers listed",
            listed.location,
        )
    return rows


def _local_zone(catalogue: Catalogue, ledger: View) -> str:
    """The zone of a name that has none: the one that the paths are in, or else that of the first member."""
    paths = catalogue.objects or ledger.resources()
    zones = (path.split("/")[1] for path in paths if path.startswith("/") and path != "/")
    names = (name for members in catalogue.groups.values() if members for name in sorted(members.ids))
    return next(zones, None) or next((name.partition("#")[2] for name in names if "#" in name), "")
