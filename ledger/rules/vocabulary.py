"""The events, kinds, rights and options that a rule set has. Anything else is invalid."""

from collections.abc import Collection

from msgspec import Struct

from ledger.model import events
from ledger.model.errors import Invalid
from ledger.model.events import Event, type_of
from ledger.model.names import is_group, is_named_principal, is_user, quoted
from ledger.rules.rights import Rights, not_one_of

EventTypes = Collection[type[Event]]


class Vocabulary(Struct, frozen=True, kw_only=True):
    """What events may name under one rule set."""

    rights: Rights
    kinds: Collection[str] | None = None  # None stands for free text.
    lacks: EventTypes = ()  # The events that no resource takes.
    recursive_acls: bool = False
    nested_groups: bool = False
    owning_groups: bool = False
    group_kinds: Collection[str] = ("group",)
    on_users: EventTypes = (events.ResourceDeleted,)
    on_groups: EventTypes = (events.ResourceCreated, events.ResourceDeleted, events.OwnerChanged)

    def validate(self, event: Event) -> None:
        """Raise `Invalid` if the event uses anything else."""
        if events.is_member_event(event):
            if not self.nested_groups and is_group(event.member):
                raise Invalid(
                    f"{quoted(event.member)} is a group, and these rules do not nest groups", field="member"
                )
            return
        if is_named_principal(event.resource):
            self._validate_on_principal(event)
        elif type(event) in self.lacks:
            raise Invalid(f"these rules have no {type_of(event)} on a resource", field="type")
        elif type(event) is events.ResourceCreated and self.kinds and event.kind not in self.kinds:
            raise not_one_of("kind", event.kind, self.kinds)

        if events.is_acl_event(event):
            if event.recursive and not self.recursive_acls:
                raise Invalid(f"has no meaning on {type_of(event)} under these rules", field="recursive")
            self.rights.validate(event)
            return
        for field in ("source", "parent"):
            if (id := getattr(event, field, None)) is not None and is_named_principal(id):
                raise Invalid(f"{quoted(id)} is a principal, and cannot be a {field}", field=field)
        owner = getattr(event, "owner", None)
        if owner is not None and not (is_user(owner) or self.owning_groups):
            raise Invalid(f"{quoted(owner)} is not a user, and only a user can own something", field="owner")

    def _validate_on_principal(self, event: events.ResourceEvent) -> None:
        id = event.resource
        takes = (
            self.on_groups if is_group(id) else self.on_users if is_user(id) else (events.ResourceDeleted,)
        )
        if type(event) not in takes:
            raise Invalid(
                f"{quoted(id)} is a {id.partition(':')[0]}, and takes no {type_of(event)}", field="resource"
            )
        if type(event) is events.ResourceCreated:
            if event.kind not in self.group_kinds:
                raise Invalid(
                    f"a group's is {' or '.join(self.group_kinds)}, not {quoted(event.kind)}", field="kind"
                )
            if event.parent is not None:
                raise Invalid("a group has none", field="parent")
