"""Enonic XP: the nodes of an export, each of which is PATH/_/node.xml."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, SourceLocation, located
from ledger.importing.input.files import MIB, File
from ledger.importing.input.text import read_document
from ledger.importing.sources.enonic.principals import Grant, principal_of
from ledger.model.errors import Invalid
from ledger.model.names import quoted
from ledger.rules.systems.enonic import RIGHTS

MAX_NODE_BYTES = 16 * MIB
MAX_XML_DEPTH = 200

_NODE_FILE = "/_/node.xml"
_PROPERTIES = ("principalType", "userStoreKey", "member", "originProject", "displayName", "email")
_PUBLISH_TIMES = ("from", "to", "first")


class XmlNode(NamedTuple):
    location: SourceLocation
    folder: str  # Where it is saved, which tells what lies above it and keeps two exports apart.
    path: str  # Below the top of its export.
    id: str
    type: str
    inherits: bool
    grants: list[Grant] | None
    data: dict[str, list[str]] | None  # The values of the few properties that bear on access.

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def value(self, property: str) -> str | None:
        return next(iter((self.data or {}).get(property, ())), None)


def is_export(files: Sequence[File]) -> bool:
    """Tell whether the files hold an export. A system dump counts, so that reading it can say what it is."""
    return any(_is_node(file) or _is_system_dump(file) for file in files)


def read_nodes(files: Sequence[File], context: ImportContext) -> list[XmlNode]:
    """Read every node, each before those below it."""
    nodes = []
    for file in files:
        if _is_node(file):
            with located(file.location):
                nodes.append(_node(file, _parse(file, context)))
        elif _is_system_dump(file):
            raise BadInput(
                file.location, "is a system dump of Enonic; save an export of the content and of /identity"
            )
        elif "/_/" not in f"/{file.path}" and file.base_name != "export.properties":
            context.diagnostics.warn("skipped a file of no node", file.location)
    return sorted(nodes, key=lambda node: node.folder)


def folders_above(folder: str) -> Iterator[str]:
    while folder:
        folder = folder.rpartition("/")[0]
        yield folder


def _is_node(file: File) -> bool:
    return f"/{file.path}".lower().endswith(_NODE_FILE) or (
        not file.path and file.name.lower().endswith(".xml")
    )


def _is_system_dump(file: File) -> bool:
    return (
        file.base_name == "dump.json"
        and "/_/" not in f"/{file.path}"
        and b'"xpVersion"' in file.read()[:1000]
    )


def _node(file: File, root: Element) -> XmlNode:
    if root.tag != "node":
        raise Invalid(f"expected <node>, got {quoted(root.tag)}")
    flag = _text(root, "inheritpermissions") or _text(root, "inheritspermissions") or "false"
    if flag.lower() not in ("true", "false"):
        raise Invalid(f"expected true or false, got {quoted(flag)}", field="inheritPermissions")
    permissions = root.find("permissions")
    data = root.find("data")
    return XmlNode(
        location=file.location,
        folder=f"/{file.name}".rpartition("/_/")[0] if file.path else f"/{file.name}",
        path=f"/{file.path}".rpartition("/_/")[0],
        id=_text(root, "id"),
        type=_text(root, "nodetype") or "content",
        inherits=flag.lower() == "true",
        grants=None
        if permissions is None
        else [_grant(file, each) for each in permissions.findall("principal")],
        data=None if data is None else _properties(data),
    )


def _properties(data: Element) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for elements, wanted in (
        (data, _PROPERTIES),
        (data.findall("property-set[@name='publish']/*"), _PUBLISH_TIMES),
    ):
        for element in elements:
            name = element.get("name", "")
            if name in wanted and (text := (element.text or "").strip()):
                found.setdefault(name, []).append(text)
    return found


def _grant(file: File, entry: Element) -> Grant:
    with located(SourceLocation(file.name, int(entry.attrib[" line"]))):
        principal = principal_of(entry.get("key", ""))
    return principal, _rights(file, entry, "allow"), _rights(file, entry, "deny")


def _rights(file: File, entry: Element, side: str) -> set[str]:
    rights = set()
    for value in entry.findall(f"{side}/value"):
        if (right := (value.text or "").strip().lower()) not in RIGHTS:
            location = SourceLocation(file.name, int(value.attrib[" line"]))
            raise BadInput(
                location, f"{side}: {quoted(right.upper())} is not one of {', '.join(RIGHTS).upper()}"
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
