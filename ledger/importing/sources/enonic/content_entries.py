"""Enonic XP: the events for the audit log's entries about content."""

from collections.abc import Callable

from msgspec.structs import replace

from ledger.importing.dump import Rows, acl_replacement, as_name, rows_in
from ledger.importing.input.dates import parse_date
from ledger.importing.merging.feed import SystemLog
from ledger.importing.merging.inference import inferred
from ledger.importing.sources.enonic.entries import AuditEntry, Properties
from ledger.importing.sources.enonic.export import WILL_EXPIRE
from ledger.importing.sources.enonic.principals import rows_of
from ledger.model import events
from ledger.model.events import AclRow, Event
from ledger.model.names import SYSTEM
from ledger.model.tree import descendants, lineage

PLACE = "place"  # In `SystemLog.changed`: a parent or a name.

_UNPLACED = "no export shows the folder at this path, so content has no parent until one does"


class ContentEntry:
    """One entry, read against the ledger as it is in the entry's turn. `find` gives the id at a path."""

    def __init__(self, entry: AuditEntry, feed: SystemLog, find: Callable[[str], str | None]) -> None:
        self._entry = entry
        self._actor = entry.actor
        self._params = entry.params
        self._result = entry.result
        self._feed = feed
        self._ledger = feed.ledger
        self._find = find

    def create(self) -> list[Event]:
        id = self._result.text("id")
        folder, _, name = self._result.text("path").rpartition("/")
        later = None if (id, PLACE) in self._feed.changed else self._feed.later(id, self._entry.time)
        parent = (later and later.parent) or self._find(folder)
        creation = events.ResourceCreated(
            actor=self._actor,
            resource=id,
            kind="content",
            parent=parent,
            name=as_name((later and later.name) or name),
        )
        inherits = self._params.flag("inheritPermissions")
        steps: list[Event] = [creation]
        if parent is None:  # Only admins may create at the top, which is not where it was created.
            self._feed.warn(_UNPLACED, folder or "/")
            steps = [replace(creation, actor=SYSTEM, context={"actor": self._actor})]
        elif inherits is False or (inherits is None and "requireValid" in self._params.values):
            steps.append(
                self._inferred(_cut(id), "it starts with an ACL of its own")
            )  # XP 8 copies the parent's.
        if inherits is False or parent is None:
            rows = self._rows(self._params) if inherits is False else {}
            steps.append(
                self._inferred(
                    acl_replacement(SYSTEM, id, rows), "it starts with these rows, as far as is known"
                )
            )
        elif inherits is None and self._params.texts("permissions"):
            self._feed.warn(
                "new content got its parent's ACL, as the entry does not say whether its own counted", id
            )
        return steps

    def update(self) -> list[Event]:
        return [events.ResourceUpdated(actor=self._actor, resource=self._result.text("id"))]

    def move(self) -> list[Event]:
        id = self._params.text("contentId")
        steps: list[Event] = []
        if name := as_name(self._params.get("newName")):
            steps.append(events.ResourceRenamed(actor=self._actor, resource=id, name=name))
        if (path := self._params.get("parentContentPath")) is not None:
            if (parent := self._find(path)) is not None:
                steps.append(events.ResourceMoved(actor=self._actor, resource=id, parent=parent))
            else:  # It keeps its ACL wherever it went.
                self._feed.warn(
                    "no export shows the folder at this path, so moved content stays where it was", path
                )
                steps.append(
                    replace(self._inferred(_cut(id), "it was moved"), context={"actor": self._actor})
                )
        return steps

    def publish(self) -> list[Event]:
        ids = self._result.texts("pushedContents")
        dates = self._params.below("contentPublishInfo")
        if (start := dates.get("from")) and parse_date(f"{dates.path}.from", start) > self._entry.time:
            self._feed.warn("content goes online at a set time; import an export after it", count=len(ids))
            return []
        self._feed.warn(WILL_EXPIRE, count=len(ids) if dates.get("to") else 0)
        return [events.ResourcePublished(actor=self._actor, resource=id) for id in ids]

    def delete(self) -> list[Event]:
        """Delete each tree once. Enonic removes published content at once, where the rules would wait."""
        ids = self._result.texts("deletedContents")
        known = {id: node for id in ids if (node := self._ledger.node(id))}
        steps: list[Event] = []
        for id in [id for id, node in known.items() if node.parent not in known] or ids[:1]:
            steps.append(events.ResourceDeleted(actor=self._actor, resource=id, recursive=True))
            tree = filter(None, map(self._ledger.node, [id, *descendants(self._ledger, id)]))
            if any(node.status != "draft" for node in tree):
                steps.append(
                    self._inferred(events.ResourcePublished(actor=SYSTEM, resource=id), "it went offline")
                )
        return steps

    def apply_permissions(self) -> list[Event]:
        is_xp7 = (
            "overwriteChildPermissions" in self._params.values or "succeedContents" in self._result.values
        )
        return self._apply_with_flags() if is_xp7 else self._apply_to_each()

    def _apply_to_each(self) -> list[Event]:
        """XP 8 lists the new ACL of each content, with none where the actor lacked the right."""
        results = {id: self._result.below(id) for id in self._result.values}
        acls = {id: self._rows(result) for id, result in results.items() if result.texts("permissions")}
        if not acls and not self._params.texts("permissions"):
            acls = {id: {} for id, result in results.items() if "permissions" not in result.values}
        steps: list[Event] = []
        for id in acls:
            for child in map(self._ledger.node, sorted(self._ledger.children(id))):
                if child and child.inherit and child.id not in acls and self._is_known(child.id):
                    steps.append(
                        self._inferred(_cut(child.id), "its parent's ACL changed, and its own did not")
                    )
            steps.append(self._own_acl(id))
        return steps + [acl_replacement(self._actor, id, rows) for id, rows in acls.items()]

    def _apply_with_flags(self) -> list[Event]:
        """XP 7 gives the ACL that was asked for, and whether the content inherits and the children follow."""
        id = self._params.text("contentId")
        succeeded = set(self._result.texts("succeedContents"))
        if id not in succeeded:
            return []
        rows = self._rows(self._params)
        overwrites = bool(self._params.flag("overwriteChildPermissions"))
        if skipped := self._result.texts("skippedContents"):
            self._feed.warn(
                "content that Enonic skipped may follow its parent here; import an export",
                skipped[0],
                len(skipped),
            )
        parent = later.parent if (later := self._feed.later(id, self._entry.time)) else None
        inherits = self._params.flag("inheritPermissions") and parent and self._is_known(parent)
        if inherits and parent and self._acl(parent) == rows:
            steps: list[Event] = [
                events.InheritanceChanged(actor=self._actor, resource=id, inherit=True, recursive=overwrites)
            ]
        else:
            steps = [self._own_acl(id), replace(acl_replacement(self._actor, id, rows), recursive=overwrites)]
        if overwrites:  # What the ledger does not know to lie below it would be missed.
            below = {each for each in descendants(self._ledger, id) if self._is_known(each)}
            for stray in sorted(succeeded - below - {id}):
                if self._is_known(stray) and self._ledger.node(stray):
                    steps += (
                        self._inferred(each, f"{id} overwrote its ACL")
                        for each in (_cut(stray), acl_replacement(SYSTEM, stray, rows))
                    )
            return steps
        return self._merges(id, rows, succeeded) + steps

    def _merges(self, top: str, rows: Rows, succeeded: set[str]) -> list[Event]:
        """XP 7 adds to a child's own ACL each of its parent's rights that it has not set itself."""
        acls: dict[str | None, Rows] = {top: rows}
        steps = []
        for node in filter(None, map(self._ledger.node, descendants(self._ledger, top))):
            above = acls[node.parent]
            own = {} if node.inherit else self._acl(node.id)
            acls[node.id] = merged = _merged(own, above) if node.inherit or node.id in succeeded else own
            if not node.inherit and merged != own and self._is_known(node.id):
                steps.append(
                    self._inferred(
                        acl_replacement(SYSTEM, node.id, merged), f"the ACL of {top} was merged in"
                    )
                )
        return steps

    def _own_acl(self, id: str) -> Event:
        """Turn inheritance off, even if it is off now: an older entry that turned it on may yet arrive."""
        node = self._ledger.node(id)
        if node is not None and node.inherit and self._is_known(id):
            return replace(_cut(id), actor=self._actor)
        return self._inferred(_cut(id), "it has an ACL of its own")

    def _acl(self, id: str) -> Rows:
        holder = next((node.id for node in lineage(self._ledger, id) if not node.inherit), id)
        return rows_in(self._ledger, holder)

    def _rows(self, properties: Properties) -> Rows:
        return rows_of(properties.grants(), self._entry.location, self._feed.context.diagnostics)

    def _is_known(self, id: str) -> bool:
        return self._feed.is_known(id, self._entry.time)

    def _inferred(self, event: Event, reason: str) -> Event:
        return inferred(event, self._entry.time, reason)


def _cut(id: str) -> events.InheritanceChanged:
    return events.InheritanceChanged(actor=SYSTEM, resource=id, inherit=False)


def _merged(own: Rows, above: Rows) -> Rows:
    merged = dict(own)
    for principal, row in above.items():
        old = own.get(principal, AclRow(principal))
        allow = {*old.allow, *row.allow} - {*old.deny}
        deny = {*old.deny, *row.deny} - allow
        merged[principal] = AclRow(principal, tuple(sorted(allow)), tuple(sorted(deny)))
    return merged
