"""The `irods` rules, after the iRODS permissions page of the University of Groningen's RDMS."""

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import NO_EFFECT, Effect
from ledger.model.facts import Node
from ledger.model.names import quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.findings import Finding, Steps, by_row, no
from ledger.rules.policy import Policy, needing
from ledger.rules.rights import levels
from ledger.rules.subject import Subject
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

LEVELS = (
    "read_metadata",
    "read",
    "create_metadata",
    "modify_metadata",
    "delete_metadata",
    "create_object",
    "write",
    "delete_object",
    "own",
)


class Irods(Policy):
    name = "irods"
    vocabulary = Vocabulary(
        rights=levels(
            *LEVELS, shorthands={"read_object": ["read"], "modify_object": ["write"], "null": [], "none": []}
        ),
        kinds=("folder", "file"),
        lacks=(events.OwnerChanged, events.ResourcePublished, events.DraftCreated),
        recursive_acls=True,
    )
    needs = needing(
        read="read",
        read_acl="read",
        update="write",
        create="write",
        delete="own",
        rename="own",
        share="own",
        move="own",
    )
    more_actions = needing(read_object="read", modify_object="write")
    admin_actions = ("share",)
    reaches_down = False

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        """The highest level among the rows of this resource alone."""
        return self.allowing_row(who, right, node) or no(_too_low, right, node)

    def conflict(self, case: Case) -> Step | None:
        event, node = case.event, case.node
        if node.kind == "file" and events.is_acl_event(event):
            if type(event) is events.InheritanceChanged:
                return obstacle("wrong_kind", f"{quoted(node.id)} is a file, and has no inheritance", node)
            if event.recursive:
                return obstacle("wrong_kind", f"{quoted(node.id)} is a file, and has nothing below it", node)
        return super().conflict(case)

    def effect(self, case: Case) -> Effect | None:
        event, node, folder = case.event, case.node, case.destination
        if case.new:
            if folder is not None and folder.inherit:
                return Effect(rows_from=folder.id, inherit=None if node.kind == "folder" else False)
            rows = None if node.owner is None else (events.AclRow(node.owner, ("own",)),)
            return Effect(rows=rows, inherit=False)
        effect = super().effect(case)
        if events.is_acl_event(event) and event.recursive:
            only_kind = "folder" if type(event) is events.InheritanceChanged else None
            return replace(effect or NO_EFFECT, below="same", only_kind=only_kind)
        return effect


def _too_low(who: Subject, level: str, node: Node) -> Steps:
    if not (rows := who.rows(node.id)):
        text = f"{quoted(who.name)} has no row on {quoted(node.id)}, and no folder above it counts"
        yield Step("no_row", text, node.created, who.name, node.id)
    else:
        principal, row = max(rows, key=lambda item: LEVELS.index(item[1].allow[0]))
        held = row.allow[0]
        yield from by_row(who, node.id, principal, row, held, held)
        text = f"{held!r} is the highest level of {quoted(who.name)} here, and is below {level!r}"
        yield Step("too_low", text, row.since(held), who.name, node.id)
    if who.is_admin:
        yield Step("admin_needs_row", "an admin may share anything, but has no other right without a row", 0)
