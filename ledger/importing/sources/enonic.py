"""Enonic XP: an export folder, in which each node is PATH/_/node.xml. Ids are the nodes' own."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, ParseError, TreeBuilder
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation, located
from ledger.importing.dump import Dump, DumpedResource, Rows, as_name, rows_in, separate_rights
from ledger.importing.input.files import MIB, File
from ledger.importing.input.text import read_document
from ledger.model import names
from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.names import quoted
from ledger.model.tree import lineage

MAX_NODE_BYTES = 16 * MIB
MAX_XML_DEPTH = 200

_NODE_FILE = "/_/node.xml"
_RIGHTS = ("read", "create", "modify", "delete", "publish", "read_permissions", "write_permissions")
_BUILT_IN = {
    "role:system.everyone": names.EVERYONE,
    "role:system.authenticated": names.AUTHENTICATED,
    "role:system.admin": names.ADMIN_ROLE,
}


def is_export(files: Sequence[File]) -> bool:
    return any(map(_is_node, files))


def read(files: Sequence[File], context: ImportContext) -> Dump:
    """Turn Enonic's export into a dump."""
    dump = Dump()
    ledger = context.ledger
    by_path: dict[str, DumpedResource] = {}
    nodes = {f"/{file.path}".rpartition("/_/")[0]: file for file in files if _is_node(file)}
    for path, file in sorted(nodes.items()):
        with located(file.location):
            item = by_path[path] = _resource(file, path, context)
        if item.id in dump.resources:
            raise BadInput(
                file.location, f"id: {quoted(item.id)} is also that of {dump.resources[item.id].location}"
            )
        item.parent = next((by_path[above].id for above in _above(path) if above in by_path), None)
        dump.add(item)
        dump.covered += ledger.children(item.id)
    for file in files:
        if not _is_node(file) and "/_/" not in f"/{file.path}" and file.base_name != "export.properties":
            context.diagnostics.warn("skipped a file of no node", file.location)

    # The listed ACL is what Enonic enforces, so a node inherits here only if that gives it the same one.
    for item in reversed(by_path.values()):
        if item.rows is None:
            item.inherit = None
            context.diagnostics.warn("the node's permissions are not shown", item.location)
        elif item.inherit and item.rows == _above_rows(item, dump, ledger):
            item.rows = None
        elif item.inherit:
            item.inherit = False
            if item.parent is not None:
                context.diagnostics.warn(
                    "inherits, yet differs from its parent; kept its own ACL", item.location
                )
    return dump


def _is_node(file: File) -> bool:
    return f"/{file.path}".lower().endswith(_NODE_FILE) or (
        not file.path and file.name.lower().endswith(".xml")
    )


def _above(path: str) -> Iterator[str]:
    while path:
        path = path.rpartition("/")[0]
        yield path


def _above_rows(item: DumpedResource, dump: Dump, ledger: View) -> Rows | None:
    """The parent's ACL. For the export's top node, that of the parent which the ledger may know."""
    if item.parent is not None:
        return dump.resources[item.parent].rows
    holder = next(
        (node for node in lineage(ledger, item.id) if node.id != item.id and not node.inherit), None
    )
    return None if holder is None else rows_in(ledger, holder.id)


def _resource(file: File, path: str, context: ImportContext) -> DumpedResource:
    node = _parse(file, context)
    if node.tag != "node":
        raise Invalid(f"expected <node>, got {quoted(node.tag)}")
    item = DumpedResource(
        _text(node, "id") or path or "/", _text(node, "nodetype") or "content", file.location
    )
    item.name = as_name(path.rpartition("/")[2])
    flag = _text(node, "inheritpermissions") or _text(node, "inheritspermissions") or "false"
    if flag.lower() not in ("true", "false"):
        raise Invalid(f"expected true or false, got {quoted(flag)}", field="inheritPermissions")
    item.inherit = flag.lower() == "true"
    if (permissions := node.find("permissions")) is not None:
        item.rows = separate_rights(_grant(file, entry) for entry in permissions.findall("principal"))
    dates = node.findall("data/property-set[@name='publish']/*")
    item.published = any(
        date.get("name") in ("first", "from") and (date.text or "").strip() for date in dates
    )
    return item


def _grant(file: File, entry: Element) -> tuple[str, set[str], set[str]]:
    prefix, colon, name = entry.get("key", "").strip().partition(":")
    key = prefix.lower() + colon + name
    with located(SourceLocation(file.name, int(entry.attrib[" line"]))):
        names.check_principal("principal", key)
    return _BUILT_IN.get(key, key), _rights(file, entry, "allow"), _rights(file, entry, "deny")


def _rights(file: File, entry: Element, side: str) -> set[str]:
    rights = set()
    for value in entry.findall(f"{side}/value"):
        if (right := (value.text or "").strip().lower()) not in _RIGHTS:
            location = SourceLocation(file.name, int(value.attrib[" line"]))
            raise BadInput(
                location, f"{side}: {quoted(right.upper())} is not one of {', '.join(_RIGHTS).upper()}"
            )
        rights.add(right)
    return rights


def _text(node: Element, tag: str) -> str:
    return node.findtext(tag, "").strip()


class _NodeTreeBuilder(TreeBuilder):
    """Drops namespaces and letter case from tags, notes each element's line, and limits the depth."""

    def __init__(self) -> None:
        super().__init__()
        self.parser = DefusedXMLParser(target=self, forbid_dtd=True)
        self.depth = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth += 1
        if self.depth > MAX_XML_DEPTH:
            raise Invalid(f"is nested more than {MAX_XML_DEPTH} elements deep")
        line = str(self.parser.parser.CurrentLineNumber)
        return super().start(tag.rpartition("}")[2].lower(), attributes | {" line": line})

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2].lower())


def _parse(file: File, context: ImportContext) -> Element:
    parser = _NodeTreeBuilder().parser
    try:
        parser.feed(read_document(file, context.encoding, context.diagnostics, MAX_NODE_BYTES).text.lstrip())
        node: Element = parser.close()
    except ParseError as error:
        cause = f"is not valid XML: {ErrorString(error.code)}"
        raise BadInput(SourceLocation(file.name, error.position[0]), cause) from None
    except DefusedXmlException:
        raise Invalid("has a DOCTYPE or an entity, which Enonic never writes") from None
    return node
