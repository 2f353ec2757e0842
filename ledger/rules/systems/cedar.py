"""The `cedar` rules, after the CEDAR metadata workbench's "How Permissions Work"."""

from ledger.model import events
from ledger.model.entries import Effect, Seed, Status
from ledger.model.facts import Node
from ledger.model.names import AUTHENTICATED, quoted
from ledger.rules.case import Case, obstacle
from ledger.rules.chain import FINAL, Ruling, along_chain, chain
from ledger.rules.findings import Finding, Steps, no, owning, yes
from ledger.rules.policy import Only, as_admin_only, needing
from ledger.rules.rights import levels
from ledger.rules.subject import Subject
from ledger.rules.versions import Versioned
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

VERSIONED_KINDS = ("template", "element", "field")
TOP_FOLDERS = ("/", "/Users", "/Shared")
OPAQUE_FOLDERS = ("/", "/Users")  # Their rows do not reach below them.
NOT_ON_TOP_FOLDERS = (
    events.ResourceMoved,
    events.ResourceRenamed,
    events.ResourceDeleted,
    events.OwnerChanged,
)


class Cedar(Versioned):
    name = "cedar"
    vocabulary = Vocabulary(
        rights=levels("read", "write"),
        kinds=("folder", *VERSIONED_KINDS, "instance"),
        lacks=(events.InheritanceChanged,),
    )
    needs = needing(
        read="read",
        read_acl="read",
        update="write",
        rename="write",
        create="write",
        delete="write",
        share="write",
        move="write",
        publish=Only.OWNER,
        create_draft=Only.OWNER,
        change_owner=Only.OWNER,
    )
    genesis = Effect(
        seeds=(
            Seed("/", "folder", "/"),
            Seed("/Users", "folder", "Users", "/"),
            Seed("/Shared", "folder", "Shared", "/", (events.AclRow(AUTHENTICATED, ("read",)),)),
        )
    )

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        if node.id not in TOP_FOLDERS:
            return along_chain(who, right, node, self._ruling_at, _not_shared)
        if right == "write":
            return as_admin_only(who, "write to the three top folders")
        return self.allowing_row(who, right, node) or no(_not_shared, right, node)

    def _ruling_at(self, who: Subject, right: str, node: Node) -> Ruling | None:
        """One permission is enough: owning the resource or a folder above it, or a row on any of them."""
        if node.owner == who.name:
            return Ruling(FINAL, node, yes(owning, node))
        if node.id not in OPAQUE_FOLDERS and (row := self.allowing_row(who, right, node)):
            return Ruling(FINAL, node, row)
        return None

    def conflict(self, case: Case) -> Step | None:
        node = case.node
        if node.id in TOP_FOLDERS and isinstance(case.event, NOT_ON_TOP_FOLDERS):
            text = f"{quoted(node.id)} is a top folder, and is never moved, renamed, deleted or given away"
            return obstacle("top_folder", text, node)
        return super().conflict(case)

    def first_status(self, kind: str) -> Status | None:
        return "draft" if kind in VERSIONED_KINDS else None


def _not_shared(who: Subject, right: str, node: Node) -> Steps:
    text = (
        f"{quoted(who.name)} owns neither {quoted(node.id)} nor a folder that contains it, "
        f"and none of them is shared with them for {quoted(right)}"
    )
    yield Step("no_row", text, node.created, who.name, node.id)
    for above in chain(who.view, node.id):
        if above.id in OPAQUE_FOLDERS and above.id != node.id:
            for principal, row in who.rows(above.id):
                text = (
                    f"the row of {quoted(principal)} on {quoted(above.id)} does not reach below that folder"
                )
                yield Step("no_inherit", text, row.since(row.allow[0]), principal, above.id)
