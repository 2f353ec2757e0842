"""The results of queries on the catalogue, in GenQuery or in SQL: ACLs, members, users and tickets."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from msgspec.structs import replace

from ledger.disk.spill import SpillDict, SpillList, SpillSet
from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import located
from ledger.importing.dump import Members
from ledger.importing.input.mapping import field_name
from ledger.importing.input.tables import find_header
from ledger.importing.input.text import Document
from ledger.importing.sources.irods import result_sets
from ledger.importing.sources.irods.catalogue import (
    SPECIAL_COLLECTION,
    TICKET,
    USER_TYPES,
    Catalogue,
    ListedGrant,
    ListedObject,
    access_type,
    full_path,
    with_zone,
)
from ledger.importing.sources.irods.result_sets import ResultRow
from ledger.model.errors import Invalid
from ledger.model.names import quoted

# For each thing that a row can say, the columns that say it: GenQuery's, and then those of SQL.
_SQL_ACCESS = ("token_name", "access_type_id")
_ACCESS = ("data_access_name", "coll_access_name", "data_access_type", "coll_access_type", *_SQL_ACCESS)
_EXPANDED = ("coll_user_name", "data_user_name")  # GenQuery gives a group's members in the group's place.
_USER = (*_EXPANDED, "user_name")
_HOLDER_ID = ("data_access_user_id", "coll_access_user_id")
_ZONE = ("coll_user_zone", "data_user_zone", "user_zone", "zone_name")
_TYPE = ("user_type", "user_type_name")
_GROUP = ("user_group_name", "group_name")
_TICKET = ("ticket_id", "ticket_type", "ticket_string")
_OF_OBJECTS = ("coll_name", "data_name", "coll_inheritance", "coll_type")
_COLUMNS = {*_ACCESS, *_USER, *_HOLDER_ID, *_ZONE, *_TYPE, *_GROUP, *_TICKET, *_OF_OBJECTS, "user_id"}
_ONLY_IRODS = _COLUMNS - {"user_name", "user_id", "user_type", "group_name", "ticket_id", "ticket_type"}


def is_result(document: Document) -> bool:
    if result_sets.is_iquest(document):
        return True
    if (header := find_header(document, _COLUMNS)) is None:
        return False
    line = next(islice(document.lines(), header[0], None))
    return any(field_name(cell.strip(' "')) in _ONLY_IRODS for cell in line.split(header[1]))


def read_results(documents: Sequence[Document], catalogue: Catalogue, context: ImportContext) -> None:
    """Add what the results show. They are read together, since one may name the user ids of another."""
    rows = SpillList[ResultRow](ResultRow, (row for each in documents for row in _rows(each, catalogue)))
    names = {
        row.cells["user_id"]: _name(row)
        for row in rows
        if "user_id" in row.cells and "user_name" in row.cells
    }
    objects: SpillDict[ListedObject] = SpillDict(ListedObject)
    entries: SpillDict[dict[ListedGrant, None]] = SpillDict(dict[ListedGrant, None])
    holders = SpillSet()
    for row in rows:
        with located(row.location):
            if _cell(row, _TICKET) is not None:
                catalogue.diagnostics.warn(TICKET, row.location)
            elif "coll_name" in row.cells:
                listed = _object(row, objects, catalogue)
                if _cell(row, _ACCESS):
                    grant = _grant(row, names, catalogue)
                    _check_sql_names_its_object(row, (listed.path, grant.name), holders, catalogue)
                    grants = entries.get(listed.path, {})
                    grants[grant] = None
                    entries[listed.path] = grants
            elif _cell(row, _ACCESS) is not None or "data_name" in row.cells:
                raise Invalid("is missing, so the row names no path; select it too", field="COLL_NAME")
            else:
                _add_user(row, catalogue)
    are_all_parts = context.covers is None and _is_one_names(entries, context)
    if context.covers is None:
        _mark_one_users_groups((row for row in rows if _cell(row, _GROUP) and _cell(row, _USER)), catalogue)
    for listed in objects.values():
        if (grants := entries.get(listed.path)) is not None:
            listed.entries = tuple(grants)
            # The output does not show its query. A condition has likely picked from an ACL that nobody owns.
            has_owner = any(grant.access == "own" for grant in grants)
            listed.is_part = are_all_parts or (context.covers is None and not has_owner)
        catalogue.add(listed)


def _rows(document: Document, catalogue: Catalogue) -> Iterator[ResultRow]:
    diagnostics = catalogue.diagnostics
    if result_sets.ends_at_a_pause(document):
        catalogue.partial = document.file.location
        diagnostics.warn(
            "iquest stopped after a page, so nothing is removed; pass --no-page", catalogue.partial
        )
    if result_sets.is_iquest(document):
        return result_sets.iquest_rows(document, diagnostics)
    return result_sets.table_rows(document, _COLUMNS, diagnostics)


def _cell(row: ResultRow, columns: Sequence[str]) -> str | None:
    return next((row.cells[column] for column in columns if column in row.cells), None)


def _name(row: ResultRow) -> str:
    if not (name := _cell(row, _USER)):
        raise Invalid("is missing, so the row names nobody", field="USER_NAME")
    return with_zone(name.strip(), (_cell(row, _ZONE) or "").strip())


def _object(row: ResultRow, objects: SpillDict[ListedObject], catalogue: Catalogue) -> ListedObject:
    cells = row.cells
    name = cells.get("data_name")
    is_on_folder = "coll_access_name" in cells or "coll_access_type" in cells
    is_on_file = "data_access_name" in cells or "data_access_type" in cells
    if is_on_file and (is_on_folder or not name):
        raise Invalid("select it with DATA_NAME, and with no COLL_ACCESS column", field="DATA_ACCESS_NAME")
    if is_on_folder and _cell(row, ("coll_user_name", "coll_access_user_id")) is None:
        # GenQuery joins USER_NAME through the data objects, so it is not who holds the collection.
        raise Invalid("needs COLL_ACCESS_USER_ID or COLL_USER_NAME, not USER_NAME", field="COLL_ACCESS_NAME")

    def at(path: str, is_folder: bool) -> ListedObject:
        return objects.setdefault(path, ListedObject(path, row.location, is_folder))

    folder = full_path(cells["coll_name"], None, "COLL_NAME")
    if (flag := cells.get("coll_inheritance")) is not None:
        if flag.strip() not in ("", "NULL", "0", "1"):
            raise Invalid(f"expected 0 or 1, got {quoted(flag)}", field="COLL_INHERITANCE")
        objects[folder] = replace(at(folder, True), inherit=flag.strip() == "1")
    if cells.get("coll_type", "").strip() not in ("", "NULL"):
        catalogue.diagnostics.warn(SPECIAL_COLLECTION, row.location)
    if is_on_folder or not name or (name == "NULL" and not is_on_file):  # That is how mysql prints no name.
        return at(folder, True)
    return at(full_path(folder, name, "DATA_NAME"), False)


def _check_sql_names_its_object(
    row: ResultRow, holder: tuple[str, str], seen: SpillSet, catalogue: Catalogue
) -> None:
    """Doubt a table with no `data_name`: a query on files that leaves it out looks like one on folders."""
    if "data_name" in row.cells or _cell(row, _SQL_ACCESS) is None:
        return
    advice = "select it, or for folders select '' AS data_name"
    key = repr((row.location.file, *holder))
    if key in seen or any(column.startswith("data_") for column in row.cells):
        raise Invalid(f"is missing, and these rows seem to be of files; {advice}", field="data_name")
    seen.add(key)
    catalogue.diagnostics.warn(f"took a row with no data_name column as the folder's; {advice}", row.location)


def _grant(row: ResultRow, names: dict[str, str], catalogue: Catalogue) -> ListedGrant:
    access = access_type(_cell(row, _ACCESS) or "", "the access type")
    if (id := _cell(row, _HOLDER_ID)) is not None and (id in names or _cell(row, _USER) is None):
        if id not in names:
            raise Invalid(
                f"no row names the user {quoted(id)}; add a query of USER_ID, USER_NAME and USER_ZONE"
            )
        return ListedGrant(names[id], False, access)
    if _cell(row, _EXPANDED) is None:
        _add_type(row, catalogue)
    else:
        catalogue.diagnostics.warn(
            "this query gives a group's row to each of its members; select the ACCESS_USER_ID instead",
            row.location,
        )
    return ListedGrant(_name(row), False, access)


def _add_user(row: ResultRow, catalogue: Catalogue) -> None:
    group = _cell(row, _GROUP)
    if group and not _cell(row, _USER):
        catalogue.groups.setdefault(group, None)
        return
    name = _name(row)
    _add_type(row, catalogue)
    if group:
        members = catalogue.groups[group] = catalogue.groups.get(group) or Members(row.location, set())
        if name.partition("#")[0] != group:  # The catalogue has each group as a member of itself.
            members.ids.add(name)


def _add_type(row: ResultRow, catalogue: Catalogue) -> None:
    if type := (_cell(row, _TYPE) or "").strip().lower():
        if type not in USER_TYPES:
            catalogue.diagnostics.warn("took an unknown type of user as rodsuser", row.location, detail=type)
        catalogue.user_types[_name(row)] = row.location, type


def _is_one_names(entries: SpillDict[dict[ListedGrant, None]], context: ImportContext) -> bool:
    """Tell whether the rows have one name alone, where the ledger has others on several paths."""
    names = (grant.name for grants in entries.values() for grant in grants)
    first = next(names, None)
    if any(name != first for name in names):
        return False
    return sum(len(context.ledger.rows(path)) > len(grants) for path, grants in entries.items()) > 1


def _mark_one_users_groups(rows: Iterable[ResultRow], catalogue: Catalogue) -> None:
    """Mark the dump as a part if it is the answer to "which groups is this user in?"."""
    memberships = [(row.location, _name(row)) for row in rows]
    if len(memberships) > 1 and len({name for _, name in memberships}) == 1:
        catalogue.partial = memberships[0][0]
        catalogue.diagnostics.warn("these are one user's groups, so nothing is removed", catalogue.partial)
