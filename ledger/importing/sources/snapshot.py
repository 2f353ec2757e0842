"""Any application's present permissions, from tables of rights, of resources and of members."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from ledger.disk.spill import SpillDict, SpillList, SpillSet
from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource, Members, highest_levels, separate_rights, usual_kind
from ledger.importing.input import words
from ledger.importing.input.mapping import NAME_FIELDS
from ledger.importing.input.spellings import Spellings
from ledger.importing.input.tables import header_of, read_table
from ledger.importing.input.text import Document
from ledger.model import names
from ledger.model.errors import Invalid
from ledger.model.facts import Node
from ledger.model.names import is_named_principal, quoted
from ledger.model.tree import descendants
from ledger.rules.rights import not_one_of
from ledger.rules.vocabulary import Vocabulary

_ATTRIBUTES = ("parent", "kind", "owner", "name", "inherit")
_RIGHTS = ("rights", "allow", "deny")
_MEMBERSHIP = ("group", "member")
FIELDS = ("resource", "principal", *_RIGHTS, *_ATTRIBUTES, *_MEMBERSHIP)

# To skip such a column could turn a row that is over, or a denial, into a grant.
_BEARS_ON_ACCESS = re.compile(
    r"(^|_)(action|operation|event|change|type|effect|status|state|(in)?active|(en|dis)abled|allowed|denied"
    r"|granted$|revoked?|deleted|removed|expir[a-z]*|until|valid|ends?|recursive)(_|$)"
)
_ENDS_ACCESS = re.compile(r"revoked?|removed?|deleted?|deny|denied|expired|inactive|disabled", re.IGNORECASE)

_Line = tuple[SourceLocation, dict[str, str]]
_Grants = list[tuple[str, set[str], set[str]]]


def is_snapshot(header: Collection[str]) -> bool:
    """Whether a table with these fields shows a state, and not changes."""
    if any(field in header for field in ("type", "actor", "occurred_at")):
        return False
    if "resource" in header:
        return any(field in header for field in ("principal", "group", *_ATTRIBUTES))
    return _is_of_names(header) or ("group" in header and ("member" in header or "principal" in header))


def _is_of_names(header: Collection[str]) -> bool:
    """Whether a table lists principals with their names, and nothing about access."""
    is_of_access = any(field in header for field in ("resource", *_MEMBERSHIP, *_RIGHTS))
    return "principal" in header and not is_of_access and bool(_name_fields(header))


def _name_fields(header: Collection[str]) -> list[str]:
    """The columns with names. That of addresses counts only beside another."""
    named = [field for field in NAME_FIELDS if field in header]
    return [*named, "email"] if named and "email" in header else named


def read(documents: Sequence[Document], context: ImportContext) -> Dump:
    """Turn the tables into one dump."""
    assert context.rules is not None
    reader = _SnapshotReader(context, context.rules.vocabulary)
    lines = SpillList[_Line](_Line, (line for document in documents for line in reader.lines_of(document)))
    reader.groups = {words.with_prefix("group", cells["group"]) for _, cells in lines if cells.get("group")}
    for location, cells in lines:
        try:
            reader.add(location, cells)
        except Invalid as error:
            context.diagnostics.fault(location, error)
    context.diagnostics.raise_faults()
    return reader.finish()


class _SnapshotReader:
    """Gathers the lines of tables, in which one resource may stand many times."""

    def __init__(self, context: ImportContext, vocabulary: Vocabulary) -> None:
        self.groups: set[str] = set()
        self._context = context
        self._vocabulary = vocabulary
        self._keywords = words.keywords_of(context.keywords)
        self._spellings = Spellings(context.ledger, context.diagnostics)
        self._dump = Dump.of_any_size()
        self._grants: SpillDict[_Grants] = SpillDict(_Grants)
        self._blanks = {field: SpillSet() for field in _ATTRIBUTES}  # The resources that left a column empty.

    def lines_of(self, document: Document) -> Iterator[_Line]:
        """Yield a table's lines, each with a cell for every field of the header."""
        mapping = self._context.mapping
        names_there = _name_fields(header_of(document, (*FIELDS, *NAME_FIELDS), mapping))
        rows = read_table(document, (*FIELDS, *names_there), self._context.diagnostics, mapping)
        top, header = next(rows)
        fields = [*_fields_of(top, header), *names_there]
        skipped = [field for field in header if field not in fields and field not in mapping.defaults]
        for field in skipped:
            if field in FIELDS or _BEARS_ON_ACCESS.search(field):
                raise _not_read(top, field)
            self._context.diagnostics.warn(f"skipped the column {quoted(field)}", top)
        if "resource" in fields:
            # A project is a principal too, so a table that has no line for it does not show that it is gone.
            if not self._dump.is_table:
                resources = self._context.ledger.resources()
                self._dump.covered += (id for id in resources if not is_named_principal(id))
            self._dump.is_table = True
            self._dump.has_every_row |= any(field in fields for field in _RIGHTS)
        elif not _is_of_names(fields):
            self._dump.has_every_member = True
        for location, cells in rows:
            for field in skipped:
                if _ENDS_ACCESS.fullmatch(cells.get(field, "").strip()):
                    raise _not_read(location, field)
            yield location, {field: cells.get(field, "").strip() for field in fields}

    def add(self, location: SourceLocation, cells: dict[str, str]) -> None:
        self._add_names(location, cells)
        if _is_of_names(cells):
            return
        if "resource" not in cells:
            self._add_member(location, cells)
            return
        id = cells["resource"]
        names.check_resource("resource", id)
        self._spellings.check({"resource": id, "parent": cells.get("parent", "")}, location)
        if sum(map(bool, cells.values())) == 1 and self._context.ledger.node(id) is None:
            self._context.diagnostics.warn(
                "took a line with one cell for a resource", location, detail=quoted(id)
            )
        item = self._dump.resources.get(id) or DumpedResource(id, "", location)
        if names.is_user(id) and (name := cells.pop("name", None)):  # A person's name stays out of the log.
            self._context.people.add(id, name, (), self._context.taken_at)
            item.must_exist = self._context.ledger.sits_in_owner  # Elsewhere a user takes no event.
        for field in _ATTRIBUTES:
            if cells.get(field):
                _set_once(item, field, self._attribute(field, cells[field], location))
            elif field in cells:
                self._blanks[field].add(id)
        self._dump.add(item)
        if "principal" in cells or "group" in cells:
            self._add_grant(location, cells)

    def finish(self) -> Dump:
        """Fill in what the tables leave unsaid."""
        dump = self._dump
        ledger = self._context.ledger
        parents: SpillDict[SourceLocation] = SpillDict(SourceLocation)
        parents.update((item.parent, item.location) for item in dump.resources.values() if item.parent)
        for id, location in parents.items():
            if id not in dump.resources and ledger.node(id) is None:
                self._context.diagnostics.warn("created a parent with no line of its own", location)
                dump.add(DumpedResource(id, "", location))
        for item in dump.resources.values():
            node = ledger.node(item.id)
            item.kind = item.kind or (node.kind if node else self._usual_kind(item, item.id in parents))
            if dump.has_every_row:
                self._set_rows(item)
            dump.add(item)
        for id in dump.resources:  # One turn can change the items of later ones.
            item = dump.resources[id]
            if (node := ledger.node(item.id)) is not None:
                self._compare(item, node)
            if self._context.inherits_whole_acls and not is_named_principal(item.id):
                self._settle_inheritance(item)
            dump.add(item)
        return dump

    def _add_names(self, location: SourceLocation, cells: dict[str, str]) -> None:
        """Note the names of the line's member or principal."""
        aliases = [*re.split("[,;|]", cells.get("aliases", "")), cells.get("email")]
        text = cells.get("member") or cells.get("principal")
        if text and (cells.get("display_name") or any(aliases)):
            principal = self._principal(text, location)
            names.check_principal("principal", principal)
            self._context.people.add(principal, cells.get("display_name"), aliases, self._context.taken_at)

    def _add_member(self, location: SourceLocation, cells: dict[str, str]) -> None:
        names.check_name("group", cells["group"])
        group = words.with_prefix("group", cells["group"])
        names.check_group("group", group)
        self._spellings.check({"group": group}, location)
        members = self._dump.members.setdefault(group, Members(location, set()))
        if name := cells.get("member") or cells.get("principal"):
            member = self._principal(name, location)
            if member == group:
                raise Invalid(f"{quoted(name)} is the group's own name; write user:NAME", field="member")
            names.check_member("member", member)
            members.ids.add(member)

    def _add_grant(self, location: SourceLocation, cells: dict[str, str]) -> None:
        allow = self._rights("rights", cells) | self._rights("allow", cells)
        deny = self._rights("deny", cells)
        if deny and self._vocabulary.rights.ladder:
            raise Invalid("these rules have levels, and no deny", field="deny")
        name = cells.get("principal", "")
        if name and cells.get("group"):
            raise Invalid("a line is for a principal or for a group, and this names both", field="group")
        if cells.get("group"):
            name = words.with_prefix("group", cells["group"])
        if allow or deny:
            names.check_name("principal", name)
            principal = self._principal(name, location)
            names.check_principal("principal", principal)
            grants = self._grants.get(cells["resource"], [])
            grants.append((principal, allow, deny))
            self._grants[cells["resource"]] = grants
        elif name:
            self._context.diagnostics.warn("a principal is listed with no rights, and so has none", location)

    def _rights(self, field: str, cells: dict[str, str]) -> set[str]:
        known = self._vocabulary.rights
        text = cells.get(field, "")
        if text[:1] + text[-1:] in ("{}", "[]"):  # An array of PostgreSQL's, or of JSON.
            text = re.sub("[\"']", "", text[1:-1])
        rights: set[str] = set()
        for name in words.parse_rights(text, self._keywords):
            if name not in known.names and name not in known.shorthands:
                raise not_one_of(field, name, [*known.names, *known.shorthands])
            rights.update(known.shorthands.get(name, [name]))
        return rights

    def _attribute(self, field: str, text: str, location: SourceLocation) -> str | bool:
        if field == "inherit":
            if text.lower() not in words.BOOLEANS:
                raise Invalid(f"expected true or false, got {quoted(text)}", field=field)
            return words.BOOLEANS[text.lower()]
        if field == "owner":
            return self._principal(text, location)
        return words.parse_kind(text, self._keywords) if field == "kind" else text

    def _principal(self, text: str, location: SourceLocation) -> str:
        context = self._context
        principal = words.user_or_group(text, self.groups, context.ledger, context.diagnostics, location)
        self._spellings.check({"principal": principal}, location)
        return principal

    def _usual_kind(self, item: DumpedResource, is_parent: bool) -> str:
        if is_named_principal(item.id):
            return item.id.partition(":")[0]
        if is_parent:
            return "folder"
        with located(item.location):
            return usual_kind(self._vocabulary)

    def _set_rows(self, item: DumpedResource) -> None:
        rights = self._vocabulary.rights
        grants = self._grants.get(item.id, [])
        if rights.ladder:
            levels = ((principal, level) for principal, allow, _ in grants for level in allow)
            item.rows = highest_levels(levels, rights.names)
        else:
            item.rows = separate_rights(grants)

    def _settle_inheritance(self, item: DumpedResource) -> None:
        """Let a resource inherit its whole ACL only where the tables agree with that."""
        if item.inherit and not item.rows:
            item.rows = None
        elif item.rows is not None:
            parent = self._dump.resources.get(item.parent or "")
            if parent is None or parent.rows != item.rows:
                item.inherit = False

    def _compare(self, item: DumpedResource, node: Node) -> None:
        """Deal with the differences that no one event mends."""
        diagnostics = self._context.diagnostics
        if item.owner is None and node.owner is not None and item.id in self._blanks["owner"]:
            diagnostics.unmended("has no owner here, and no event takes one away", item.location)
        left_parent = item.parent is None and node.parent is not None and item.id in self._blanks["parent"]
        if is_named_principal(item.id) or (item.kind == node.kind and not left_parent):
            return
        ledger = self._context.ledger
        tree = [item.id, *descendants(ledger, item.id)]
        has_rows = self._dump.has_every_row and self._context.covers != "rows"
        if has_rows and all(id in self._dump.resources for id in tree):
            self._dump.remade.add(item.id)
            for id in tree:
                self._keep_unshown(item if id == item.id else self._dump.resources[id], ledger.node(id))
        else:
            item.kind = node.kind
            cause = (
                "has another kind, or no parent; to make it anew, list it and all below it with their rights"
            )
            diagnostics.unmended(cause, item.location)

    def _keep_unshown(self, item: DumpedResource, node: Node | None) -> None:
        """Carry over to what is deleted and created again all that the tables have no column for."""
        for field in _ATTRIBUTES:
            if getattr(item, field) is None and item.id not in self._blanks[field]:
                setattr(item, field, getattr(node, field))
        self._dump.add(item)


def _fields_of(location: SourceLocation, header: Collection[str]) -> list[str]:
    """Choose the fields to read, by the sort of table that has this header."""
    if _is_of_names(header):
        return ["principal"]
    if "resource" not in header:
        fields = ["group", "member" if "member" in header else "principal"]
        if not all(field in header for field in fields):
            raise BadInput(
                location, "expected the columns resource, principal and rights, or group and member"
            )
        return fields
    has_holder = "principal" in header or "group" in header
    if has_holder != any(field in header for field in _RIGHTS):
        raise BadInput(location, f"the header has no column {'rights' if has_holder else 'principal'}")
    return [field for field in header if field in FIELDS and field != "member"]


def _not_read(location: SourceLocation, column: str) -> BadInput:
    advice = f"keep only the rows that hold now, and skip it with --map {shlex.quote(column + '=')}"
    return BadInput(location, f"the column {quoted(column)} may bear on who has access; {advice}")


def _set_once(item: DumpedResource, field: str, value: Any) -> None:
    earlier = getattr(item, field)
    if earlier not in (None, "", value):
        cause = (
            f"is {quoted(str(value))}, and an earlier line of {quoted(item.id)} has {quoted(str(earlier))}"
        )
        raise Invalid(cause, field=field)
    setattr(item, field, value)
