"""Enonic XP: its audit log as events, each with its real actor and time."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property, partial

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput, located
from ledger.importing.dump import Dump, DumpedResource
from ledger.importing.input.files import File
from ledger.importing.input.text import Document, read_document
from ledger.importing.merging.feed import FeedEntry, SystemLog
from ledger.importing.merging.inference import inferred
from ledger.importing.sources.enonic import export
from ledger.importing.sources.enonic.content_entries import PLACE, ContentEntry
from ledger.importing.sources.enonic.entries import AuditEntry, is_log, read_entries
from ledger.importing.sources.enonic.identity import ADMINS_BY_GROUP
from ledger.importing.sources.enonic.inheritance import Inheritance
from ledger.importing.sources.enonic.nodes import is_export
from ledger.importing.sources.enonic.paths import ContentPaths
from ledger.importing.sources.enonic.principals import ADMIN_GROUPS, SUPER_USER, principal_of
from ledger.model import events
from ledger.model.events import Event
from ledger.model.names import ADMIN_ROLE, SYSTEM, is_group, is_named_principal, is_user, quoted
from ledger.model.tree import closure
from ledger.rules.policy import OPERATIONS
from ledger.rules.systems.enonic import Enonic

_CONTENT = {
    "content.create": ContentEntry.create,
    "content.update": ContentEntry.update,
    "content.move": ContentEntry.move,
    "content.rename": ContentEntry.move,
    "content.publish": ContentEntry.publish,
    "content.delete": ContentEntry.delete,
    "content.applypermissions": ContentEntry.apply_permissions,
}
_JOINING = "security.principal.addrelationship"
_LEAVING = "security.principal.removerelationship"
_EMPTYING = "security.principal.removerelationships"
_DELETION = "security.principal.delete"
_NOT_TOLD = "an entry changed access, and does not say how; import an export"
_NOT_MODELLED = {
    "content.unpublishcontent": export.STILL_PUBLISHED,
    "content.archive": export.STILL_PUBLISHED,
    **dict.fromkeys(
        ("content.duplicate", "content.restore", "security.idprovider.delete", "repo.delete"), _NOT_TOLD
    ),
}
_LOG_SUFFIXES = (".json", ".jsonl", ".ndjson", ".gz")


class AuditLog(SystemLog):
    note = "imported from the Enonic audit log"

    def __init__(self, files: Sequence[File], context: ImportContext) -> None:
        super().__init__(context)
        self._inheritance = Inheritance(context)
        logs = list(_logs(files, context))
        names = {document.file.name for document in logs}
        self._files = [file for file in files if file.name not in names]
        self.has_log = bool(logs)
        self.has_dump = is_export(self._files) or not logs
        if logs:
            self.location = logs[0].file.location
        if not self.has_dump and self._files:
            context.diagnostics.warn(
                "skipped a file of no known format", self._files[0].location, len(self._files)
            )
        for entry in read_entries(logs, context.diagnostics):
            self.location = entry.location
            with located(entry.location):
                self._add(entry)

    def read_dump(self, context: ImportContext) -> Dump:
        return export.read(self._files, context)

    def stand_in(self, id: str, later: DumpedResource | None) -> Iterator[Event]:
        later = later or DumpedResource(id, "content", self.location)
        yield events.ResourceCreated(
            actor=SYSTEM, resource=id, kind=later.kind, parent=later.parent, name=later.name
        )
        if later.parent is not None:
            yield events.InheritanceChanged(actor=SYSTEM, resource=id, inherit=False)
        yield events.AclReplaced(actor=SYSTEM, resource=id, acl=())

    def take_in(self, event: Event) -> None:
        self._inheritance.take_in(event)

    def groups_behind(self, event: Event, time: datetime) -> list[str]:
        rows = (
            (right, self.ledger.rows(self._inheritance.holder(id, time)))
            for right, id in self._needs(event, time)
        )
        return [ADMIN_ROLE, *(key for right, acl in rows for key, row in acl.items() if right in row.allow)]

    def entitle(self, event: Event, time: datetime) -> Iterator[Event]:
        actor = event.actor
        if ADMIN_ROLE in self.groups_at(actor, time) or not is_user(actor):
            return
        if actor == SUPER_USER:
            joining = events.MemberAdded(actor=SYSTEM, group=ADMIN_ROLE, member=actor)
            yield inferred(joining, time, "the super user is always an admin")
            return
        provenance = self.provenance
        for right, holder in dict.fromkeys(
            (right, self._inheritance.holder(id, time)) for right, id in self._needs(event, time)
        ):
            row = self.ledger.rows(holder).get(actor)
            is_given = row is not None and right in row.allow and provenance.is_linked(holder, actor, time)
            if not (is_given or provenance.is_acl_known(holder, time)):
                self.warn("gave an actor the right that it used, until the ACL is known", holder)
                grant = events.PermissionGranted(
                    actor=SYSTEM, resource=holder, principal=actor, allow=(right,)
                )
                yield inferred(grant, time, "Enonic let this user act here, by this row or by a group's")

    def _needs(self, event: Event, time: datetime) -> Iterator[tuple[str, str]]:
        """Yield each right that the event takes, and the content on which."""
        id = events.subject_of(event)
        if parent := getattr(event, "parent", None):
            yield "create", parent
        if not (is_named_principal(id) or events.is_creation(event)):
            below = closure([id], self.ledger.children) if type(event) is events.ResourceDeleted else [id]
            right = str(Enonic.needs[OPERATIONS[type(event)]])
            yield from ((right, each) for each in sorted(below) if self.is_known(each, time))

    @cached_property
    def _paths(self) -> ContentPaths:
        return ContentPaths(self.ledger, self.dump)

    def _add(self, entry: AuditEntry) -> None:
        if entry.type in _CONTENT:
            self._check_project(entry)
            if entry.type in ("content.move", "content.rename"):
                self.changed.add((entry.params.text("contentId"), PLACE))
            elif entry.type == "content.create":
                self.created_at[entry.result.text("id")] = entry.time
            translate = partial(
                _CONTENT[entry.type], ContentEntry(entry, self, lambda path: self._paths.find(path))
            )
        elif entry.type in (_JOINING, _LEAVING, _EMPTYING, _DELETION):
            if entry.type == _JOINING:
                self.changed.add((_principal(entry, "joins"), _principal(entry, "principal")))
            elif entry.type == _LEAVING and is_named_principal(group := _principal(entry, "leaves")):
                member = _principal(entry, "principal")
                if is_user(member):
                    self.later_groups.setdefault(member, set()).add(group)
            translate = partial(self._principal_events, entry)
        else:
            self.warn(_NOT_MODELLED.get(entry.type, "skipped an entry that changes no permission"))
            return
        self.entries.append(FeedEntry(entry.location, f"enonic:{entry.id}", entry.time, translate))

    def _check_project(self, entry: AuditEntry) -> None:
        """Refuse a second project's entries. Projects share paths, and a layer has the ids of its origin."""
        if entry.repository is None:
            return
        first = self.context.source_ids.setdefault(("repository", None), entry.repository)
        if entry.repository != first:
            cause = (
                f"is about {quoted(entry.repository)}, and an earlier entry about {quoted(first)}; "
                "give each project its own ledger, and keep only its entries and those about principals"
            )
            raise BadInput(entry.location, cause)

    def _principal_events(self, entry: AuditEntry) -> list[Event]:
        actor = entry.actor
        if entry.type == _DELETION:
            id = _principal(entry, "key")
            self._warn_if_among_admins(id)
            return [events.ResourceDeleted(actor=actor, resource=id)]
        if entry.type == _EMPTYING:
            group = _principal(entry, "from")
            holders = [group, *[ADMIN_GROUPS] * (group == ADMIN_ROLE)]
            known = ((id, member) for id in holders for member in self.ledger.members(id))
            members = sorted(
                member for id, member in known if self.provenance.is_linked(id, member, entry.time)
            )
        else:
            group = _principal(entry, "joins" if entry.type == _JOINING else "leaves")
            members = [_principal(entry, "principal")]
        if not is_named_principal(group):  # Enonic fills the roles of everyone and of the authenticated.
            return []
        change = events.MemberAdded if entry.type == _JOINING else events.MemberRemoved
        steps: list[Event] = []
        for member in members:
            holder = ADMIN_GROUPS if group == ADMIN_ROLE and is_group(member) else group
            self._warn_if_among_admins(holder)
            if (holder, member, change) != (ADMIN_ROLE, SUPER_USER, events.MemberRemoved):
                steps.append(change(actor=actor, group=holder, member=member))
        return steps

    def _warn_if_among_admins(self, group: str) -> None:
        if not is_user(group) and ADMIN_GROUPS in closure([group], self.ledger.groups):
            self.warn(ADMINS_BY_GROUP, group)


def _principal(entry: AuditEntry, name: str) -> str:
    return principal_of(entry.params.text(name), f"data.params.{name}")


def _logs(files: Sequence[File], context: ImportContext) -> Iterator[Document]:
    """Yield the files that hold entries. What lies in a node's own folder is always content."""
    for file in files:
        is_data = not file.path or file.base_name.endswith(_LOG_SUFFIXES)
        if is_data and "/_/" not in f"/{file.path}" and not is_export([file]):
            document = read_document(file, context.encoding, context.diagnostics)
            if is_log(document):
                yield document
