"""What must have been so in iRODS for an operation to succeed, where the ledger had no way to know it."""

import re
from collections.abc import Iterator
from datetime import datetime

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation
from ledger.importing.dump import rows_in
from ledger.importing.merging.inference import inferred
from ledger.importing.sources.irods.catalogue import LEVELS, principal_of
from ledger.model import events
from ledger.model.events import Event
from ledger.model.names import ADMIN_ROLE, SYSTEM
from ledger.model.provenance import AT_LEAST
from ledger.rules.subject import Subject

_EXTENSION = re.compile(r"[^/]\.\w{1,8}$")
_HOME = re.compile(r"/[^/]+(/trash)?/home/[^/]+")


def parent_of(path: str) -> str:
    """Give the folder of a path. That of a zone is empty."""
    return path.rpartition("/")[0]


class Preconditions:
    """Each method yields the events, dated just before the operation, that make its precondition true."""

    def __init__(self, actor: str, time: datetime, location: SourceLocation, context: ImportContext) -> None:
        self._actor = actor
        self._time = time
        self._location = location
        self._ledger = context.ledger
        self._provenance = context.provenance
        self._diagnostics = context.diagnostics

    def is_known(self, path: str) -> bool:
        """Tell whether the ledger has the path, and had it by the time of the operation."""
        return self._ledger.node(path) is not None and self._provenance.is_named(path, self._time)

    def exists(self, path: str, kind: str | None) -> Iterator[Event]:
        """Create a path, with the folders above it. A message need not tell a file from a folder."""
        missing = []
        while path and not self.is_known(path):
            node = self._ledger.node(path)
            is_file = _EXTENSION.search(path) and not _HOME.fullmatch(path)
            missing.append((path, kind or (node.kind if node else "file" if is_file else "folder")))
            path = parent_of(path)
            kind = "folder"
        steps: list[Event] = []
        if kind == "folder" and (node := self._ledger.node(path)) and node.kind == "file":
            acl = tuple(rows_in(self._ledger, path).values())
            steps += (
                events.ResourceDeleted(actor=SYSTEM, resource=path),
                events.ResourceCreated(actor=SYSTEM, resource=path, kind=kind, parent=node.parent),
                events.AclReplaced(actor=SYSTEM, resource=path, acl=acl),
            )
        for path, kind in reversed(missing):
            self._diagnostics.warn("created a path that is older than these messages", self._location)
            steps.append(
                events.ResourceCreated(actor=SYSTEM, resource=path, kind=kind, parent=parent_of(path) or None)
            )
        return (self._before(step, "an audit message names this path") for step in steps)

    def holds(self, level: str, path: str) -> Iterator[Event]:
        """Give the actor a row, on a path whose ACL no dump had shown by then.

        On any other path the ledger does know, and a missing right is rightly flagged.
        """
        if not path:
            yield from self.is_admin()
            return
        if self._provenance.has_shown_rows(path, self._time):
            return
        is_dumped_later = self._provenance.has_shown_rows(path)  # Then the rows of the present tell nothing.
        for principal, row in Subject(self._ledger, self._actor).rows(path):
            held = row.allow[0]
            was_held = not is_dumped_later or self._provenance.was_granted(path, principal, held, self._time)
            if was_held and LEVELS.index(held) >= LEVELS.index(level) and self._is_in_time(path, principal):
                return
        self._diagnostics.warn(
            "gave an actor the row that its operation needed, until a dump shows the ACL", self._location
        )
        principal = principal_of(self._actor.removeprefix("user:"), self._ledger)
        grant = events.PermissionGranted(
            actor=SYSTEM, resource=path, principal=principal, allow=(level,), context={AT_LEAST: level}
        )
        yield self._before(grant, "iRODS let this user act here, by this row or by a group's")

    def is_admin(self) -> Iterator[Event]:
        is_member = self._actor in self._ledger.members(ADMIN_ROLE)
        if not (is_member and self._provenance.is_linked(ADMIN_ROLE, self._actor, self._time)):
            self._diagnostics.warn("made an admin of an actor whom iRODS treated as one", self._location)
            joining = events.MemberAdded(actor=SYSTEM, group=ADMIN_ROLE, member=self._actor)
            yield self._before(joining, "iRODS let this user act as a rodsadmin")

    def _is_in_time(self, path: str, principal: str) -> bool:
        """Tell whether a row was there by the operation's time: no event set it first after that."""
        provenance = self._provenance
        return provenance.is_linked(path, principal, self._time) or not provenance.is_linked(path, principal)

    def _before(self, event: Event, reason: str) -> Event:
        return inferred(event, self._time, reason)
