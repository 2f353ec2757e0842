"""iRODS: the outputs of its tools, as one dump. Ids are paths; principals are NAME#ZONE."""

from collections.abc import Sequence
from functools import cache

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Members, Rows, highest_levels, rows_in
from ledger.importing.input.spellings import Spellings
from ledger.importing.input.text import Document
from ledger.importing.sources.irods import baton, group_lists, queries
from ledger.importing.sources.irods.catalogue import (
    LEVELS,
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


def read(catalogue: Catalogue, context: ImportContext) -> Dump:
    """Turn what the outputs show into a dump."""
    dump = Dump(partial=catalogue.partial)
    zone = _local_zone(catalogue, context.ledger)
    _add_members(dump, catalogue, zone, context)
    _add_objects(dump, catalogue, zone, context)
    _add_parents(dump, context.ledger)
    _check_spellings(dump, context)
    for group in sorted(
        {key for item in dump.resources.values() for key in item.rows or () if is_group(key)}
    ):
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
            for listed in read_listing(Document(document.file, listing), context.diagnostics):
                catalogue.add(listed)
            group_lists.read_groups(Document(document.file, groups), catalogue.groups)
    queries.read_results(results, catalogue, context)
    return catalogue


def groups_in(catalogue: Catalogue, ledger: View) -> set[str]:
    """Find each NAME#ZONE that the outputs show to be a group."""
    zone = _local_zone(catalogue, ledger)
    acls = {each.entries for each in catalogue.objects.values() if each.entries}
    names = [entry.name for entries in acls for entry in entries if entry.is_group]
    names += catalogue.groups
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
            context.diagnostics.warn("a groupadmin can change members, which no check shows", location)


def _add_objects(dump: Dump, catalogue: Catalogue, zone: str, context: ImportContext) -> None:
    ledger = context.ledger
    groups = groups_in(catalogue, ledger)

    @cache
    def principals(name: str) -> list[str]:
        """Give a name's principal, and `everyone` too for a group of which anonymous is a member."""
        name = with_zone(name, zone)
        principal = principal_of(name, ledger, name in groups)
        members = dump.members[principal].ids if principal in dump.members else ledger.members(principal)
        return [principal, EVERYONE] if any(map(is_anonymous, members)) else [principal]

    known: dict[tuple[ListedGrant, ...], Rows] = {}

    def rows_of(listed: ListedObject, entries: tuple[ListedGrant, ...]) -> Rows:
        levels = [level_of(entry.access, listed.location, context.diagnostics) for entry in entries]
        if entries not in known:
            pairs = zip(entries, levels, strict=True)
            grants = [(key, level) for entry, level in pairs if level for key in principals(entry.name)]
            known[entries] = highest_levels(grants, LEVELS)
        return _with_the_rest(known[entries], listed, context) if listed.is_part else known[entries]

    for each in catalogue.objects.values():
        if each.is_doubtful and ledger.node(each.path) is None:
            context.diagnostics.warn(
                "skipped a name that may be a stray, wrapped or cut line",
                each.location,
                detail=quoted(each.path),
            )
            continue
        item = dump.add(DumpedResource(each.path, "folder" if each.is_folder else "file", each.location))
        item.inherit = each.inherit
        if each.entries is not None:
            item.rows = rows_of(each, each.entries)
            owners = (key for key, row in item.rows.items() if is_user(key) and "own" in row.allow)
            item.creator = min(owners, default=None)
        elif ledger.node(each.path) is None:
            context.diagnostics.warn(
                "the ACL is not shown, so nobody has access yet; list with ils -Ar", each.location
            )
        if each.has_block:
            dump.covered += ledger.children(each.path)
    if context.prune and not any(each.has_block for each in catalogue.objects.values()):
        context.diagnostics.warn(
            "nothing is pruned, since only ils and baton's --contents show all of a folder"
        )


def _check_spellings(dump: Dump, context: ImportContext) -> None:
    """Warn of new ids that look like others, as they do in a table that someone has edited."""
    spellings = Spellings(context.ledger, context.diagnostics)
    for item in dump.resources.values():
        spellings.check({"resource": item.id}, item.location)
        for principal in item.rows or ():
            spellings.check({"principal": principal}, item.location)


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


def _add_parents(dump: Dump, ledger: View) -> None:
    """Take parents from the paths. Those that are not listed exist all the same, up to the zone."""
    items = list(dump.resources.values())
    has_root = "/" in dump.resources or ledger.node("/") is not None
    for item in items:  # The list grows as it is read.
        above = item.id.rpartition("/")[0] or ("/" if has_root and item.id != "/" else None)
        if above is None:
            continue
        if above not in dump.resources:
            items.append(dump.add(DumpedResource(above, "folder", item.location)))
        item.parent = dump.resources[above].id


def _local_zone(catalogue: Catalogue, ledger: View) -> str:
    """The zone of a name that has none: the one that the paths are in, or else that of the first member."""
    paths = catalogue.objects or ledger.resources()
    zones = (path.split("/")[1] for path in paths if path.startswith("/") and path != "/")
    names = (name for members in catalogue.groups.values() if members for name in sorted(members.ids))
    return next(zones, None) or next((name.partition("#")[2] for name in names if "#" in name), "")
