"""The `standard` rules: the default, for applications with no rules of their own."""

from msgspec.structs import replace

from ledger.model.entries import Effect
from ledger.model.errors import Invalid
from ledger.model.events import DraftCreated, InheritanceChanged, ResourceMoved
from ledger.model.facts import Node
from ledger.model.names import SYSTEM, check_name, quoted
from ledger.model.overlay import Overlay
from ledger.model.tree import descendants, lineage
from ledger.rules.case import Case, find
from ledger.rules.chain import FINAL, STRONG, WEAK, Ruling, along_chain, chain, end_of_chain, ruling_on
from ledger.rules.findings import Finding, Steps, as_anyone, by_row, no, owning, yes
from ledger.rules.policy import Only, needing
from ledger.rules.rights import Rights, Table
from ledger.rules.subject import Subject
from ledger.rules.versions import Versioned
from ledger.rules.vocabulary import Vocabulary
from ledger.wire.questions import Step

DEFAULT_RIGHTS: Table = {"read": (), "write": ("read",), "publish": ("write",), "manage": ("publish",)}
MAX_RIGHTS = 256


class Standard(Versioned):
    name = "standard"

    def __init__(self, rights: Table = DEFAULT_RIGHTS) -> None:
        _validate_rights(rights)
        self.table = {right: tuple(implied) for right, implied in rights.items()}
        self.vocabulary = Vocabulary(rights=Rights(rights), nested_groups=True)
        publish = "publish" if "publish" in rights else "manage"
        self.needs = needing(
            read="read",
            read_acl="read",
            update="write",
            rename="write",
            create="write",
            delete="manage",
            share="manage",
            move="manage",
            publish=publish,
            create_draft=publish,
            change_owner=Only.OWNER,
        )

    def holds(self, who: Subject, right: str, node: Node) -> Finding:
        return along_chain(who, right, node, self._ruling_at, _nothing_allows)

    def _ruling_at(self, who: Subject, right: str, node: Node) -> Ruling | None:
        """Anywhere on the chain, owning beats a deny, and a deny beats an allow."""
        if node.owner == who.name:
            return Ruling(FINAL, node, yes(owning, node))
        rights = self.vocabulary.rights
        ruling = None
        for principal, row in who.rows(node.id):
            for denied in row.deny:
                if denied in rights.included_in[right]:
                    return Ruling(STRONG, node, no(by_row, node.id, principal, row, denied, right))
            for allowed in row.allow:
                if ruling is None and allowed in rights.including[right]:
                    ruling = Ruling(WEAK, node, yes(by_row, node.id, principal, row, allowed, right))
        return ruling

    def weak_spot(self, case: Case) -> Finding | None:
        """A move, or a change of `inherit`, must not lift a deny on its own actor, there or further down."""
        who, event, node = case.who, case.event, case.node
        if type(event) is ResourceMoved and not any(e.id == node.id for e in lineage(who.view, event.parent)):
            changed = replace(node, parent=event.parent)
        elif type(event) is InheritanceChanged:
            changed = replace(node, inherit=event.inherit)
        else:
            return None
        afterwards = Subject(Overlay(who.view, {("node", node.id): {node.id: changed}}), who.name)
        # What has no row for the actor is denied only as its parent is.
        for id in [node.id, *filter(who.rows, descendants(who.view, node.id))]:
            for right in self.table:
                if self._is_denied(who, right, id) and not self._is_denied(afterwards, right, id):
                    return no(_lifts_deny, right, id)
        return None

    def _is_denied(self, who: Subject, right: str, id: str) -> bool:
        ruling = ruling_on(who, right, find(who.view, "resource", id), self._ruling_at)
        return ruling is not None and not ruling.finding.allowed

    def may_create(self, who: Subject, kind: str, destination: Node | None) -> Finding:
        if destination is None:
            return yes(as_anyone, "create something with no parent")
        return super().may_create(who, kind, destination)

    def effect(self, case: Case) -> Effect | None:
        effect = super().effect(case)
        source = case.source
        if effect is None or source is None or type(case.event) is not DraftCreated:
            return effect
        if case.strict and case.who.name != SYSTEM:  # Whoever controls the source controls its next version.
            owners = (above.owner for above in chain(case.who.view, source.id))
            effect = replace(effect, owner=next(filter(None, owners), None))
        # A draft starts with its source's rows and flag, so a private resource's draft is private.
        return replace(effect, rows_from=source.id, inherit=None if source.inherit else False)


def _nothing_allows(who: Subject, right: str, node: Node) -> Steps:
    text = f"{quoted(who.name)} has no row or ownership that gives {quoted(right)} on {quoted(node.id)}"
    yield Step("no_row", text, node.created, who.name, node.id)
    yield from end_of_chain(who.view, node)


def _lifts_deny(who: Subject, right: str, id: str) -> Steps:
    text = f"it would lift the deny that keeps {quoted(who.name)} from {quoted(right)} on {quoted(id)}"
    yield Step("deny", text, 0, who.name, id)


def _validate_rights(rights: Table) -> None:
    if len(rights) > MAX_RIGHTS:
        raise Invalid(f"names {len(rights):,} rights, and the limit is {MAX_RIGHTS}", field="rights")
    for right in ("read", "write", "manage"):
        if right not in rights:
            raise Invalid(f"must have read, write and manage, and lacks {right}", field="rights")
    for right, implied in rights.items():
        check_name("rights (a key)", right)
        if unknown := set(implied) - rights.keys():
            raise Invalid(
                f"implies {quoted(min(unknown))}, which is not a right here", field=f"rights[{quoted(right)}]"
            )
        if len(implied) > MAX_RIGHTS:
            raise Invalid(
                f"names {len(implied):,} rights, and the limit is {MAX_RIGHTS}",
                field=f"rights[{quoted(right)}]",
            )
