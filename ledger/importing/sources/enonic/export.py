"""Enonic XP: an export as a dump. Ids are the nodes' own."""

from collections.abc import Sequence
from datetime import UTC, datetime

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, located
from ledger.importing.dump import Dump, DumpedResource, Rows, as_name, rows_in
from ledger.importing.input.dates import parse_date
from ledger.importing.input.files import File
from ledger.importing.sources.enonic.identity import add_principals
from ledger.importing.sources.enonic.nodes import XmlNode, folders_above, read_nodes
from ledger.importing.sources.enonic.principals import rows_of
from ledger.model.facts import View
from ledger.model.names import quoted
from ledger.model.tree import lineage

STILL_PUBLISHED = "content is offline in Enonic, and stays published here, since no event unpublishes"
WILL_EXPIRE = "content goes offline at a set time, and will stay published here"


def read(files: Sequence[File], context: ImportContext) -> Dump:
    """Turn Enonic's export into a dump."""
    dump = Dump()
    by_folder: dict[str, DumpedResource] = {}
    for node in add_principals(dump, read_nodes(files, context), context):
        if node.type == "auditlog":
            raise BadInput(
                node.location, "is an entry of the audit log; save the replies of auditlog.find as JSON"
            )
        with located(node.location):
            item = by_folder[node.folder] = _resource(node, context)
        if item.id in dump.resources:
            raise BadInput(
                node.location, f"id: {quoted(item.id)} is also that of {dump.resources[item.id].location}"
            )
        item.parent = next((by_folder[up].id for up in folders_above(node.folder) if up in by_folder), None)
        dump.add(item)
        if node.folder != f"/{node.location.file}":  # A file given alone has nothing beside it.
            dump.covered += context.ledger.children(item.id)

    # The listed ACL is what Enonic enforces, so a node inherits here only if that gives it the same one.
    for item in reversed(by_folder.values()):
        if item.rows is None:
            item.inherit = None
            context.diagnostics.warn("the node's permissions are not shown", item.location)
        elif item.inherit and item.rows == _above_rows(item, dump, context.ledger):
            item.rows = None
        elif item.inherit:
            item.inherit = False
            if item.parent is not None:
                context.diagnostics.warn(
                    "inherits, yet differs from its parent; kept its own ACL", item.location
                )
    return dump


def _above_rows(item: DumpedResource, dump: Dump, ledger: View) -> Rows | None:
    """The parent's ACL. For the export's top node, that of the parent which the ledger may know."""
    if item.parent is not None:
        return dump.resources[item.parent].rows
    holder = next(
        (node for node in lineage(ledger, item.id) if node.id != item.id and not node.inherit), None
    )
    return None if holder is None else rows_in(ledger, holder.id)


def _resource(node: XmlNode, context: ImportContext) -> DumpedResource:
    item = DumpedResource(node.id or node.path or "/", node.type, node.location, as_name(node.name))
    item.inherit = node.inherits
    if node.grants is not None:
        item.rows = rows_of(node.grants, node.location, context.diagnostics)
    item.published = _is_online(node, context)
    known = context.ledger.node(item.id)
    if known is not None and known.published is not None and not item.published and node.data is not None:
        context.diagnostics.warn(STILL_PUBLISHED, node.location)
    if node.value("originProject"):
        context.diagnostics.warn(
            "a layer's content has the ids of its origin project, so give each project its own ledger",
            node.location,
        )
    return item


def _is_online(node: XmlNode, context: ImportContext) -> bool:
    """Whether Enonic served the content when the export was made. Unpublishing leaves only `first`."""
    if (start := node.value("from")) is None:
        if node.value("first"):
            context.diagnostics.warn("content was published once, and is offline now", node.location)
        return False
    now = context.taken_at or datetime.now(UTC)
    if parse_date("publish.from", start) > now:
        context.diagnostics.warn("content goes online at a set time; import again after it", node.location)
        return False
    if (end := node.value("to")) is None:
        return True
    has_expired = parse_date("publish.to", end) < now
    warning = "content was published once, and is offline now" if has_expired else WILL_EXPIRE
    context.diagnostics.warn(warning, node.location)
    return not has_expired
