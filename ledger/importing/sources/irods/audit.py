"""iRODS: the audit plugin's messages as events, each with its real actor and time."""

from collections.abc import Callable, Container, Iterator, Sequence

from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent, derived_id, repeat_of
from ledger.importing.diagnostics import located
from ledger.importing.dump import rows_in
from ledger.importing.long_acls import split_long_acl
from ledger.importing.merging.inference import inferred
from ledger.importing.sources.irods.catalogue import (
    GROUPADMIN,
    SPECIAL_COLLECTION,
    TICKET,
    access_type,
    is_anonymous,
    level_of,
    principal_of,
    with_zone,
)
from ledger.importing.sources.irods.messages import Message, skip
from ledger.importing.sources.irods.preconditions import Preconditions, parent_of
from ledger.model import events
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.names import ADMIN_ROLE, EVERYONE, SYSTEM, quoted
from ledger.model.tree import descendants

_NOTE = "imported from the iRODS audit log"
_RENAME_KINDS = {"11": "file", "12": "folder"}  # RENAME_DATA_OBJ and RENAME_COLL.
_STRINGS = ("const_char_ptr", "const_char_ptr__2", "const_char_ptr__3", "const_char_ptr__4")

_NOT_TOLD = "an operation changed access, and its message does not say how; import a dump"
_NOT_MODELLED = {
    "api_atomic_apply_acl_operations": _NOT_TOLD,  # The plugin leaves out the buffer that holds them.
    "api_bulk_data_obj_put": _NOT_TOLD,
    "api_phy_path_reg": _NOT_TOLD,
    "api_struct_file_ext_and_reg": _NOT_TOLD,
    "api_ticket_admin": TICKET,
    "api_mod_coll": SPECIAL_COLLECTION,
    **dict.fromkeys(
        ("api_general_admin", "api_user_admin"),
        "skipped an admin's request, which has no arguments; its pep_database message has them",
    ),
}


def read(
    messages: Sequence[Message], groups: Container[str], context: ImportContext
) -> Iterator[ParsedEvent]:
    """Turn messages into events. `groups` are names that a dump beside them shows to be groups'."""
    for message in messages:
        if message.operation in _OPERATIONS:
            with located(message.location):
                yield from _events_of(message, groups, context)
        elif message.operation in _NOT_MODELLED:
            context.diagnostics.warn(_NOT_MODELLED[message.operation], message.location)
        else:
            skip(message.location, context)


def _events_of(message: Message, groups: Container[str], context: ImportContext) -> Iterator[ParsedEvent]:
    """Yield what the message rests on, and last its own event."""
    translate, arguments = _OPERATIONS[message.operation]
    id = message.id(*arguments)
    if id in context.logged_ids:
        yield ParsedEvent(message.location, repeat_of(id), id_decides=True)
        return
    for event in translate(_Translation(message, groups, context)):
        if event.note is None:
            details = (message.context or {}) | (event.context or {})
            event = replace(event, id=id, occurred_at=message.time, note=_NOTE, context=details or None)
        else:
            event = replace(event, id=derived_id(id, event))
        for part in split_long_acl(event):
            yield ParsedEvent(message.location, part, id_decides=True)


class _Translation:
    """The events of one message. Its own is the one that has no note yet."""

    def __init__(self, message: Message, groups: Container[str], context: ImportContext) -> None:
        self.message = message
        self.groups = groups
        self.context = context
        self.ledger = context.ledger
        self.actor = message.actor
        self.preconditions = Preconditions(self.actor, message.time, message.location, context)

    def change_acl(self) -> Iterator[Event]:
        message = self.message
        path = message.path("path")
        access = message.text("access_level").strip().lower()
        if access.startswith("resc:"):
            self._warn("skipped a permission on a storage resource")
            return
        recursive = message.get("recursive_flag") not in (None, "0", "False")
        word = access.removeprefix("admin:")
        is_flag = word in ("inherit", "noinherit")
        yield from self.preconditions.exists(path, "folder" if recursive or is_flag else None)
        yield from self.preconditions.holds("own", path) if word == access else self.preconditions.is_admin()
        if is_flag:
            yield events.InheritanceChanged(
                actor=self.actor, resource=path, inherit=word == "inherit", recursive=recursive
            )
            return
        principal = self._principal(message.text("user_name"), message.get("zone") or path.split("/")[1])
        if level := level_of(access_type(word, "access_level"), message.location, self.context.diagnostics):
            yield events.PermissionGranted(
                actor=self.actor, resource=path, principal=principal, allow=(level,), recursive=recursive
            )
        else:
            yield events.PermissionRevoked(
                actor=self.actor, resource=path, principal=principal, recursive=recursive
            )

    def create_folder(self) -> Iterator[Event]:
        return self._create(self.message.path("coll_name"), "folder", may_exist="recursiveOpr")

    def create_file(self) -> Iterator[Event]:
        return self._create(self.message.path("obj_path"), "file", may_exist="forceFlag")

    def open_file(self) -> Iterator[Event]:
        flags = self.message.get("open_flags") or ""
        if flags.isdecimal() and int(flags[:10]) & 0o100:  # O_CREAT, which opens one that exists too.
            yield from self._create(self.message.path("obj_path"), "file", may_exist="open_flags")
        else:
            skip(self.message.location, self.context)

    def copy_file(self) -> Iterator[Event]:
        return self._create(self.message.path("dst_obj_path"), "file", may_exist="dst_forceFlag")

    def delete_folder(self) -> Iterator[Event]:
        return self._delete(self.message.path("coll_name"), "folder")

    def delete_file(self) -> Iterator[Event]:
        return self._delete(self.message.path("obj_path"), "file")

    def rename(self) -> Iterator[Event]:
        """Ids are paths, so all that moved is made again with its rows, and then the old paths end."""
        old = self.message.path("src_obj_path")
        new = self.message.path("dst_obj_path")
        if f"{new}/".startswith(f"{old}/"):
            raise Invalid(f"{quoted(new)} lies inside what was moved", field="dst_obj_path")
        known = self.ledger.node(old) or self.ledger.node(new)
        kind = _RENAME_KINDS.get(self.message.get("src_opr_type") or "", known.kind if known else None)
        yield from self.preconditions.exists(old, kind)
        yield from self.preconditions.exists(parent_of(new), "folder")
        moved = sorted([old, *descendants(self.ledger, old)])
        for node in filter(None, map(self.ledger.node, moved)):
            path = new + node.id.removeprefix(old)
            acl = tuple(rows_in(self.ledger, node.id).values())
            copy: list[Event] = [
                events.ResourceCreated(actor=SYSTEM, resource=path, kind=node.kind, parent=parent_of(path)),
                events.AclReplaced(actor=SYSTEM, resource=path, acl=acl),
            ]
            if node.kind == "folder":
                copy.append(events.InheritanceChanged(actor=SYSTEM, resource=path, inherit=node.inherit))
            yield from (inferred(event, self.message.time, f"moved here from {node.id}") for event in copy)
        yield from self._end(old, moved, {"moved_to": new})

    def change_members(self) -> Iterator[Event]:
        name, option, user = (self.message.text(key) for key in _STRINGS[:3])
        if option not in ("add", "remove"):
            raise Invalid(f"expected add or remove, got {quoted(option)}", field=_STRINGS[1])
        group = f"group:{with_zone(name, self._local_zone)}"
        member = f"user:{with_zone(user, self.message.get(_STRINGS[3]) or self._local_zone)}"
        if is_anonymous(member):
            self._warn("what is public through a group of anonymous changes only with the next dump")
        change = events.MemberAdded if option == "add" else events.MemberRemoved
        return self._administer(change(actor=self.actor, group=group, member=member))

    def change_user(self) -> Iterator[Event]:
        if self.message.get(_STRINGS[1]) in ("type", "user_type_name"):
            user = with_zone(self.message.text(_STRINGS[0]), self._local_zone)
            yield from self._set_type(user, self.message.text(_STRINGS[2]))
        else:
            skip(self.message.location, self.context)

    def create_principal(self) -> Iterator[Event]:
        name = with_zone(self.message.text("user_name"), self.message.get("rods_zone") or self._local_zone)
        if (type := self.message.text("user_type")) == "rodsgroup":
            by = {"actor": self.actor}  # As the event's actor it would own the group, which iRODS's do not.
            if not self.preconditions.is_known(f"group:{name}"):
                yield events.ResourceCreated(actor=SYSTEM, resource=f"group:{name}", kind="group", context=by)
        elif type == "rodsuser":
            skip(self.message.location, self.context)
        else:
            yield from self._set_type(name, type)

    def delete_principal(self) -> Iterator[Event]:
        name = with_zone(self.message.text("user_name"), self.message.get("rods_zone") or self._local_zone)
        principal = principal_of(name, self.ledger)
        if principal == EVERYONE:
            self._warn("anonymous was removed, and what was public stays so until the next dump")
        else:
            yield from self._administer(events.ResourceDeleted(actor=self.actor, resource=principal))

    @property
    def _local_zone(self) -> str:
        """The actor's zone. Only an admin of the zone itself can manage its users and groups."""
        return self.message.text("user_rods_zone")

    def _set_type(self, name: str, type: str) -> Iterator[Event]:
        if type == "groupadmin":
            self._warn(GROUPADMIN)
        change = events.MemberAdded if type == "rodsadmin" else events.MemberRemoved
        return self._administer(change(actor=self.actor, group=ADMIN_ROLE, member=f"user:{name}"))

    def _administer(self, event: Event) -> Iterator[Event]:
        """Yield an admin's event. The rules know no groupadmin, and would flag all that one does."""
        if self.message.is_by_admin:
            yield from self.preconditions.is_admin()
            yield event
        else:
            self._warn("logged a groupadmin's change as by system, with the actor in its context")
            yield replace(event, actor=SYSTEM, context={"actor": self.actor})

    def _principal(self, name: str, zone: str) -> str:
        name = with_zone(name, zone)
        principal = principal_of(name, self.ledger, name in self.groups)
        if principal.startswith("user:") and self.ledger.node(principal) is None:
            self._warn(
                "took a new name for a user's; import the groups first if it may be a group's", principal
            )
        elif any(map(is_anonymous, self.ledger.members(principal))):
            self._warn("what is public through a group of anonymous changes only with the next dump")
        return principal

    def _create(self, path: str, kind: str, may_exist: str) -> Iterator[Event]:
        """Yield a creation. With the field `may_exist`, the operation succeeds on an old path as well."""
        if self.preconditions.is_known(path):
            skip(self.message.location, self.context)
        elif may_exist in self.message.fields and self.ledger.node(path) is not None:
            skip(self.message.location, self.context)  # A later dump shows it, and it may be older still.
        else:
            parent = parent_of(path)
            yield from self.preconditions.exists(parent, "folder")
            yield from self.preconditions.holds("write", parent)
            yield events.ResourceCreated(actor=self.actor, resource=path, kind=kind, parent=parent or None)

    def _delete(self, path: str, kind: str) -> Iterator[Event]:
        if "forceFlag" not in self.message.fields and path.split("/")[2:3] != ["trash"]:
            self._warn("what is deleted without -f may lie in the trash, where it keeps its ACL")
        yield from self.preconditions.exists(path, kind)
        yield from self._end(path, sorted([path, *descendants(self.ledger, path)]), None)

    def _end(self, top: str, paths: list[str], context: dict[str, str] | None) -> Iterator[Event]:
        for path in paths:
            yield from self.preconditions.holds("own", path)
        node = self.ledger.node(top)
        recursive = node is not None and node.kind == "folder"
        yield events.ResourceDeleted(actor=self.actor, resource=top, recursive=recursive, context=context)

    def _warn(self, what: str, name: str | None = None) -> None:
        self.context.diagnostics.warn(what, self.message.location, detail=name and quoted(name))


# By operation: its translation, and the fields that tell two of its messages in one millisecond apart.
_OPERATIONS: dict[str, tuple[Callable[[_Translation], Iterator[Event]], tuple[str, ...]]] = {
    "api_mod_access_control": (
        _Translation.change_acl,
        ("path", "user_name", "zone", "access_level", "recursive_flag"),
    ),
    "api_coll_create": (_Translation.create_folder, ("coll_name",)),
    "api_data_obj_create": (_Translation.create_file, ("obj_path",)),
    "api_data_obj_put": (_Translation.create_file, ("obj_path",)),
    "api_data_obj_open": (_Translation.open_file, ("obj_path",)),
    "api_replica_open": (_Translation.open_file, ("obj_path",)),
    "api_data_obj_copy": (_Translation.copy_file, ("dst_obj_path",)),
    "api_data_obj_rename": (_Translation.rename, ("src_obj_path", "dst_obj_path")),
    "api_data_obj_unlink": (_Translation.delete_file, ("obj_path",)),
    "api_rm_coll": (_Translation.delete_folder, ("coll_name",)),
    "database_mod_group": (_Translation.change_members, _STRINGS),
    "database_mod_user": (_Translation.change_user, _STRINGS[:2]),  # The third can be a password.
    "database_reg_user_re": (_Translation.create_principal, ("user_name", "rods_zone")),
    "database_del_user_re": (_Translation.delete_principal, ("user_name", "rods_zone")),
}
