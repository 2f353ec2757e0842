"""iRODS: listings, and the group lists beside them. Ids are paths; principals are NAME#ZONE."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Dump, DumpedResource, Members, Rows, highest_levels
from ledger.importing.input.text import Document
from ledger.importing.sources.irods.listing import LEVELS, ListedGrant, ListedObject, is_listing, read_listing
from ledger.model.facts import View
from ledger.model.names import AUTHENTICATED, is_user, quoted

_HEADING = re.compile(r"(?im)^.{0,200}?(?:members of group|i(?:group)?admin lg) +([^\s:]+):?\s*$")
_NO_DATA = re.compile(r"(?i)#.*|no rows found|.*i(group)?admin lg|\W*group\w*\W+(member|user)\w*\W*")
_NAME = r"[\w@.+-]++(?:#[\w.-]++)?"
_GROUP_AND_MEMBERS = re.compile(rf"{_NAME} *[:,;\t](?:[\s,;]++|{_NAME})*")


def is_group_list(document: Document) -> bool:
    return "group" in document.file.base_name or bool(_HEADING.search(document.text[:10_000]))


def read(documents: Sequence[Document], context: ImportContext) -> Dump:
    """Turn listings and group lists into a dump."""
    listed: dict[str, ListedObject] = {}
    group_lists: dict[str, Members | None] = {}
    for document in documents:
        listing, group_list = _parts(document)
        _merge(listed, read_listing(Document(document.file, listing), context.diagnostics), context)
        _read_groups(Document(document.file, group_list), group_lists)

    dump = Dump()
    ledger = context.ledger
    acls = {each.entries for each in listed.values() if each.entries}
    zone = _local_zone(listed or ledger.resources(), group_lists)
    groups = {entry.name for entries in acls for entry in entries if entry.is_group}
    groups.update(_with_zone(name, zone) for name in group_lists)

    def principal(name: str) -> str:
        """Users and groups share one set of names, so one sign that a name is a group's is enough."""
        is_group = name in groups or name.startswith("public#") or ledger.node(f"group:{name}") is not None
        return f"group:{name}" if is_group else f"user:{name}"

    @cache
    def rows_of(entries: tuple[ListedGrant, ...]) -> tuple[Rows, str | None]:
        rows = highest_levels(((principal(entry.name), entry.level) for entry in entries), LEVELS)
        return rows, min(
            (key for key, row in rows.items() if is_user(key) and "own" in row.allow), default=None
        )

    for each in listed.values():
        item = dump.add(DumpedResource(each.path, "folder" if each.is_folder else "file", each.location))
        item.inherit = each.inherit
        if each.entries is not None:
            item.rows, item.creator = rows_of(each.entries)
        elif ledger.node(each.path) is None:
            context.diagnostics.warn(
                "the ACL is not shown, so nobody has access yet; list with ils -Ar", each.location
            )
        if each.has_block:
            dump.covered += ledger.children(each.path)
    _add_parents(dump, ledger)

    for name, members in group_lists.items():
        if members is not None:
            users = {f"user:{_with_zone(member, zone)}" for member in members.ids}
            group = f"group:{_with_zone(name, zone)}"
            dump.members.setdefault(group, Members(members.location, set())).ids.update(users)
    for group in sorted({principal(entry.name) for entries in acls for entry in entries}):
        if not is_user(group) and group not in dump.members and not ledger.members(group):
            if group.startswith("group:public#"):  # iRODS puts every user in it.
                dump.members[group] = Members(documents[0].file.location, {AUTHENTICATED})
            else:
                context.diagnostics.warn(
                    "no members are known of a group; add the output of iadmin lg", detail=quoted(group)
                )
    return dump


def _parts(document: Document) -> tuple[str, str]:
    """Split a document into its listing and its group list. Each keeps its line numbers."""
    if not is_listing(document) and is_group_list(document):
        return "", document.text
    if "Members of group" not in document.text:
        return document.text, ""
    listing = []
    group_list = []
    in_group = False
    for line in document.lines():
        in_group = (not line.startswith("  ") and bool(_HEADING.match(line))) or (
            in_group and "/" not in line
        )
        listing.append("" if in_group else line)
        group_list.append(line if in_group else "")
    return "\n".join(listing), "\n".join(group_list)


def _merge(listed: dict[str, ListedObject], more: Iterator[ListedObject], context: ImportContext) -> None:
    """Add listed objects. Of two listings of one path the later counts, as at the terminal."""
    for each in more:
        earlier = listed.get(each.path)
        if earlier is None or each.entries is not None:
            if earlier and earlier.entries is not None and set(earlier.entries) != set(each.entries or ()):
                context.diagnostics.warn("listed again with another ACL; the last one counts", each.location)
            listed[each.path] = each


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


def _read_groups(document: Document, groups: dict[str, Members | None]) -> None:
    """Read `iadmin lg GROUP` for each group, lines of a group and its members, or names of groups alone."""
    under_heading = None
    for number, line in enumerate(document.lines(), 1):
        location = SourceLocation(document.file.name, number)
        text = line.replace('"', "").strip().removeprefix("g:")
        if heading := _HEADING.match(text):
            under_heading = groups[heading[1]] = Members(location, set())
        elif not text.strip(",;") or _NO_DATA.fullmatch(text):
            continue
        elif re.fullmatch(_NAME, text) and under_heading:
            under_heading.ids.add(text)
        elif re.fullmatch(_NAME, text):
            groups.setdefault(text, None)
        elif _GROUP_AND_MEMBERS.fullmatch(text) and not under_heading:
            group, *names = re.findall(_NAME, text)
            members = groups[group] = groups.get(group) or Members(location, set())
            members.ids.update(names)
        else:
            raise BadInput(location, f"expected a name, or GROUP: MEMBER MEMBER, got {quoted(text)}")


def _local_zone(paths: Iterable[str], group_lists: dict[str, Members | None]) -> str:
    """The zone of a name that has none: the one that the paths are in, or else that of the first member."""
    zones = (path.split("/")[1] for path in paths if path.startswith("/") and path != "/")
    names = (name for members in group_lists.values() if members for name in sorted(members.ids))
    return next(zones, None) or next((name.partition("#")[2] for name in names if "#" in name), "")


def _with_zone(name: str, zone: str) -> str:
    return name if "#" in name or not zone else f"{name}#{zone}"
