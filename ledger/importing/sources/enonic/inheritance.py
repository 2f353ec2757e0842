"""Enonic XP: whose ACL counted for some content when an entry of the log was made."""

from collections.abc import Iterator
from datetime import datetime

from ledger.importing.context import ImportContext
from ledger.model import events
from ledger.model.events import Event


class Inheritance:
    """The tree and its inherit flags as the entries so far have left them.

    The ledger tells only what they have not set, since it may already show a later export.
    """

    def __init__(self, context: ImportContext) -> None:
        self._ledger = context.ledger
        self._provenance = context.provenance
        self._turn = 0
        self._parents: dict[str, str | None] = {}
        self._flags: dict[str, tuple[bool, int]] = {}  # With the turn in which it was set.
        self._overwrites: dict[str, int] = {}  # The turn in which all below it was last made to inherit.

    def take_in(self, event: Event) -> None:
        self._turn += 1
        id = events.subject_of(event)
        if events.is_creation(event):
            self._parents[id] = event.parent
            self._flags[id] = True, self._turn
        elif type(event) is events.ResourceMoved:
            self._parents[id] = event.parent
            self._flags[id] = False, self._turn
        elif type(event) is events.InheritanceChanged:
            self._flags[id] = event.inherit, self._turn
        if events.is_acl_event(event) and event.recursive:
            self._overwrites[id] = self._turn

    def holder(self, id: str, time: datetime) -> str:
        """Find the content whose rows counted for this one."""
        lineage = [id, *self._ancestors(id, time)]
        for index, each in enumerate(lineage[:-1]):
            inherits, turn = self._flags.get(each) or (self._inherits_in_ledger(each, time), 0)
            if not inherits and all(self._overwrites.get(up, 0) <= turn for up in lineage[index + 1 :]):
                return each
        return lineage[-1]

    def _ancestors(self, id: str, time: datetime) -> Iterator[str]:
        passed = {id}
        while True:
            node = self._ledger.node(id)
            parent = self._parents.get(id, node.parent if node else None)
            if parent is None or parent in passed or not self._provenance.is_named(parent, time):
                return
            passed.add(id := parent)
            yield id

    def _inherits_in_ledger(self, id: str, time: datetime) -> bool:
        """A stand-in inherits nothing until its ACL is known."""
        if id in self._provenance.stand_ins and not self._provenance.is_acl_known(id, time):
            return False
        node = self._ledger.node(id)
        return node is not None and node.inherit
