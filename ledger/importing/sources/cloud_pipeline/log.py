"""Cloud Pipeline: its security log as events, each with its real actor and time."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial

from ledger.importing.context import ImportContext
from ledger.importing.dump import Dump, DumpedResource
from ledger.importing.input.text import Document
from ledger.importing.merging.feed import FeedEntry, SystemLog
from ledger.importing.merging.inference import inferred
from ledger.importing.merging.provenance_index import OWNER
from ledger.importing.sources.cloud_pipeline.caveats import BLOCKED_USER, SKIPPED_OWNER_BIT
from ledger.importing.sources.cloud_pipeline.messages import SecurityMessage, read_messages
from ledger.importing.sources.cloud_pipeline.records import (
    CLASSES,
    OWNER_BIT,
    USER_ROLE,
    principal_of,
    read_replies,
    rights_of,
)
from ledger.importing.sources.cloud_pipeline.replies import as_dump
from ledger.model import events
from ledger.model.events import AclRow, Event
from ledger.model.names import ADMIN_ROLE, AUTHENTICATED, SYSTEM, is_role
from ledger.model.tree import descendants
from ledger.rules.systems.cloud_pipeline import STORAGE_ADMIN

_RIGHTS = ("execute", "read", "write")
_LOCKED = ("execute", "write")


class SecurityLog(SystemLog):
    note = "imported from the Cloud Pipeline security log"

    def __init__(self, documents: Sequence[Document], context: ImportContext) -> None:
        super().__init__(context)
        self._replies = replies = read_replies(documents, context)
        self.has_log = replies.has_log
        self.has_dump = replies.has_dump or not replies.has_log
        self.location = documents[0].file.location
        self._learn_numbers()
        for message in read_messages(replies, context.diagnostics):
            self.location = message.location
            if "class" in message.match.groupdict() and message.resource.partition(":")[0] not in CLASSES:
                self.warn("skipped an entry about an entity of another class", message.match["class"])
                continue
            self._note_changes(message)
            translate = partial(self._translate, message)
            self.entries.append(FeedEntry(message.location, message.key, message.time, translate))

    def read_dump(self, context: ImportContext) -> Dump:
        return as_dump(self._replies, context)

    def stand_in(self, id: str, later: DumpedResource | None) -> Iterator[Event]:
        later = later or DumpedResource(id, CLASSES[id.partition(":")[0]].kind, self.location)
        # Every transfer is logged, so with none it has always had the same owner.
        owner = None if self.is_changed(id, OWNER) else later.owner
        yield events.ResourceCreated(
            actor=SYSTEM, resource=id, kind=later.kind, parent=later.parent, owner=owner, name=later.name
        )

    def groups_behind(self, event: Event, time: datetime) -> list[str]:
        return [ADMIN_ROLE, *[STORAGE_ADMIN] * events.subject_of(event).startswith("DATA_STORAGE:")]

    def entitle(self, event: Event, time: datetime) -> Iterator[Event]:
        id = events.subject_of(event)
        if id.partition(":")[0] not in CLASSES or self.provenance.is_owner_known(id, time):
            return
        node = self.ledger.node(id)
        is_dumped = id in self.dump.resources or self.provenance.is_dumped_after(id, time)
        if (
            node
            and node.owner
            and not self.is_changed(id, OWNER)
            and (is_dumped or node.owner == event.actor)
        ):
            return
        if self.groups_at(event.actor, time).isdisjoint(self.groups_behind(event, time)):
            self.warn("took an actor for the owner until a dump names one; an admin would look the same", id)
            owning = events.OwnerChanged(actor=SYSTEM, resource=id, owner=event.actor)
            yield inferred(owning, time, "Cloud Pipeline let this user act here, as the owner or as an admin")

    def _learn_numbers(self) -> None:
        """Note the numbers by which the log names users and roles."""
        names = self.context.source_ids
        names.update({("role", 1): ADMIN_ROLE, ("role", 2): USER_ROLE})
        roles = [role for _, role in self._replies.roles]
        for _, user in self._replies.users:
            names["user", user.id] = principal_of(user.user_name)
            roles += user.roles or ()
        for role in roles:
            names["role", role.id] = principal_of(role.name, is_user=False)

    def _note_changes(self, message: SecurityMessage) -> None:
        names = self.context.source_ids
        match message.form:
            case "change_owner":
                self.changed.add((message.resource, OWNER))
            case "delete_user":
                names["user", message.number("user")] = message.principal
            case "assign" | "set_roles":
                pairs = (
                    (names.get(("role", role)), names.get(("user", user))) for role, user in _pairs(message)
                )
                self.changed.update((role, user) for role, user in pairs if role and user)

    def _translate(self, message: SecurityMessage) -> list[Event]:
        actor = message.actor
        match message.form:
            case "grant":
                return self._opening(message.principal, message.time) + self._grant(message)
            case "revoke":
                return [
                    events.PermissionRevoked(
                        actor=actor, resource=message.resource, principal=message.principal
                    )
                ]
            case "revoke_all":
                return [events.AclReplaced(actor=actor, resource=message.resource, acl=())]
            case "lock":
                return self._opening(USER_ROLE, message.time) + self._lock(message)
            case "unlock":
                id = message.resource
                return [
                    events.PermissionRevoked(actor=actor, resource=id, principal=USER_ROLE, rights=_LOCKED)
                ]
            case "change_owner":
                return [events.OwnerChanged(actor=actor, resource=message.resource, owner=message.principal)]
            case "delete_user":
                return self._delete_user(message)
            case "block":
                self.warn(BLOCKED_USER, count=message.match["blocked"].lower() == "true")
                return []
        return self._change_roles(message)

    def _opening(self, principal: str, time: datetime) -> list[Event]:
        if principal != USER_ROLE or self.ledger.members(USER_ROLE):
            return []
        joining = events.MemberAdded(actor=SYSTEM, group=USER_ROLE, member=AUTHENTICATED)
        return [inferred(joining, time, "every new user is given this role")]

    def _grant(self, message: SecurityMessage) -> list[Event]:
        """A mask replaces the row, where a grant here merges into it. So what it leaves out is revoked."""
        id = message.resource
        principal = message.principal
        mask = int(message.match["mask"])
        self.warn(SKIPPED_OWNER_BIT, count=mask >= OWNER_BIT)
        allow, deny = (tuple(sorted(rights)) for rights in rights_of(mask))
        if not (allow or deny):
            return [events.PermissionRevoked(actor=message.actor, resource=id, principal=principal)]
        grant = events.PermissionGranted(
            actor=message.actor, resource=id, principal=principal, allow=allow, deny=deny
        )
        if not (unset := tuple(right for right in _RIGHTS if right not in allow + deny)):
            return [grant]
        row = self.ledger.rows(id).get(principal)
        lowers = row is not None and not {*row.allow, *row.deny}.isdisjoint(unset)
        revoke = events.PermissionRevoked(
            actor=message.actor if lowers else SYSTEM, resource=id, principal=principal, rights=unset
        )
        # It is logged even if it changes nothing now, since an older grant may yet arrive.
        return [
            revoke if lowers else inferred(revoke, message.time, "the mask leaves these rights out"),
            grant,
        ]

    def _lock(self, message: SecurityMessage) -> list[Event]:
        """A lock leaves one row on the folder, and only `read` in the rows below it."""
        id = message.resource
        steps: list[Event] = []
        for below in descendants(self.ledger, id):
            for principal, row in sorted(self.ledger.rows(below).items()):
                if {*row.allow, *row.deny} != {"read"} and self.provenance.is_linked(
                    below, principal, message.time
                ):
                    revoke = events.PermissionRevoked(
                        actor=SYSTEM, resource=below, principal=principal, rights=_LOCKED
                    )
                    steps.append(inferred(revoke, message.time, f"{id} was locked"))
        old = self.ledger.rows(id).get(USER_ROLE) or AclRow(USER_ROLE)
        kept = AclRow(USER_ROLE, ("read",) * ("read" in old.allow), tuple(sorted({*_LOCKED, *old.deny})))
        return [*steps, events.AclReplaced(actor=message.actor, resource=id, acl=(kept,))]

    def _delete_user(self, message: SecurityMessage) -> list[Event]:
        user = message.principal
        actor = message.actor
        if not self.ledger.owned(user):
            return [events.ResourceDeleted(actor=actor, resource=user)]
        self.warn("a deleted user still owns something, and so keeps the rights of its owner", user)
        return [
            *(
                events.PermissionRevoked(actor=actor, resource=id, principal=user)
                for id in sorted(self.ledger.granted(user))
            ),
            *(
                events.MemberRemoved(actor=actor, group=group, member=user)
                for group in sorted(self.ledger.groups(user))
            ),
        ]

    def _change_roles(self, message: SecurityMessage) -> list[Event]:
        names = self.context.source_ids
        named = [(names.get(("role", role)), names.get(("user", user))) for role, user in _pairs(message)]
        pairs = [(role, user) for role, user in named if role and user]
        holder = names.get(("user", message.number("user"))) if message.form == "set_roles" else ""
        if len(pairs) < len(named) or holder is None:
            # None of it is logged, so that another run can log all of it.
            self.warn("skipped a change of roles that are named by number; add /users and /role/loadAll")
            return []
        joining = [] if message.form == "unassign" else pairs
        leaving = pairs if message.form == "unassign" else []
        if holder:
            held = {(role, holder) for role in self.groups_at(holder, message.time) if is_role(role)}
            joining = sorted(set(pairs) - held)
            leaving = sorted(held - set(pairs))
        if any(role == USER_ROLE for role, _ in leaving):
            leaving = [(USER_ROLE, AUTHENTICATED), *leaving]
        return [
            *(events.MemberAdded(actor=message.actor, group=role, member=user) for role, user in joining),
            *(events.MemberRemoved(actor=message.actor, group=role, member=user) for role, user in leaving),
        ]


def _pairs(message: SecurityMessage) -> list[tuple[int, int]]:
    """The numbers of each role and user in a change of roles."""
    if message.form == "set_roles":
        return [(role, message.number("user")) for role in message.numbers]
    return [(message.number("role"), user) for user in message.numbers]
