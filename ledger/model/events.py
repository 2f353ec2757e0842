"""The events that clients submit, and those that the service logs by itself.

These types are part of the stored format: a field may be added, but never renamed, removed or
given another meaning. A field at its default is left out, so `recursive: false` and `deny: []`
are stored, and compared, as absent.
"""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Literal, TypeGuard, get_args

from msgspec import Meta, Struct

if TYPE_CHECKING:
    from typing_extensions import TypeIs

MAX_POSITION = 2**63 - 1

Position = Annotated[int, Meta(ge=0, le=MAX_POSITION)]
Time = Annotated[datetime, Meta(tz=True)]
Mode = Literal["enforce", "record"]
LoggedScope = Literal["submit", "check", "audit", "admin"]
Scope = Literal[LoggedScope, "review"]
ItemKind = Literal["row", "membership", "ownership"]
KeepOrRevoke = Literal["keep", "revoke"]

# The `context` of a token that may act as system. A new scope or field would stop earlier releases at the
# system ledger, which they read to serve or to verify any other.
AS_SYSTEM = {"acts_as": "system"}
MAY_REVIEW = {
    "may": "review"
}  # Likewise for the scope `review`. Its `scopes` have `audit`, which it includes.


class AclRow(Struct, frozen=True, gc=False, omit_defaults=True, forbid_unknown_fields=True):
    """The rights that one principal is allowed and denied."""

    principal: str
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()


class BaseEvent(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """The fields that every event has."""

    actor: str
    id: str | None = None
    occurred_at: Time | None = None
    note: str | None = None
    context: dict[str, str] | None = None
    if_version: Position | None = None


class ResourceCreated(BaseEvent, frozen=True, kw_only=True, tag="resource.created"):
    """A resource, or a group, came to exist."""

    resource: str
    kind: str
    parent: str | None = None
    owner: str | None = None
    name: str | None = None
    ownerless: bool = False  # Otherwise, with no `owner`, the actor owns it.


class ResourceCopied(BaseEvent, frozen=True, kw_only=True, tag="resource.copied"):
    """`resource` was made as a copy of `source`, without what lies below it."""

    resource: str
    source: str
    parent: str | None = None
    name: str | None = None
    ownerless: bool = False


class ResourceUpdated(BaseEvent, frozen=True, kw_only=True, tag="resource.updated"):
    """The resource's content was edited."""

    resource: str


class ResourceRenamed(BaseEvent, frozen=True, kw_only=True, tag="resource.renamed"):
    """The resource got another name. Its id stays."""

    resource: str
    name: str


class ResourceMoved(BaseEvent, frozen=True, kw_only=True, tag="resource.moved"):
    """The resource got another parent. Its id stays."""

    resource: str
    parent: str


class ResourceDeleted(BaseEvent, frozen=True, kw_only=True, tag="resource.deleted"):
    """A resource or a principal was deleted; with `recursive`, all below it too."""

    resource: str
    recursive: bool = False


class ResourcePublished(BaseEvent, frozen=True, kw_only=True, tag="resource.published"):
    """The resource was published."""

    resource: str


class DraftCreated(BaseEvent, frozen=True, kw_only=True, tag="draft.created"):
    """`resource` was made as the next version of the published `source`."""

    resource: str
    source: str
    parent: str | None = None
    ownerless: bool = False


class OwnerChanged(BaseEvent, frozen=True, kw_only=True, tag="owner.changed"):
    """The resource, or the group, got another owner."""

    resource: str
    owner: str


class PermissionGranted(BaseEvent, frozen=True, kw_only=True, tag="permission.granted"):
    """A principal was allowed or denied rights on the resource, for good or until `expires_at`."""

    resource: str
    principal: str
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    recursive: bool = False
    expires_at: Time | None = None


class PermissionRevoked(BaseEvent, frozen=True, kw_only=True, tag="permission.revoked"):
    """The named rights, or by default the whole row, were taken off the resource."""

    resource: str
    principal: str
    rights: tuple[str, ...] | None = None
    recursive: bool = False


class AclReplaced(BaseEvent, frozen=True, kw_only=True, tag="acl.replaced"):
    """The resource's rows became exactly these."""

    resource: str
    acl: tuple[AclRow, ...]
    recursive: bool = False


class InheritanceChanged(BaseEvent, frozen=True, kw_only=True, tag="inheritance.changed"):
    """The resource's `inherit` flag was set."""

    resource: str
    inherit: bool
    recursive: bool = False


class MemberAdded(BaseEvent, frozen=True, kw_only=True, tag="member.added"):
    """A group or a role got a member, for good or until `expires_at`."""

    group: str
    member: str
    expires_at: Time | None = None


class MemberRemoved(BaseEvent, frozen=True, kw_only=True, tag="member.removed"):
    """A group or a role lost a member."""

    group: str
    member: str


class PermissionExpired(BaseEvent, frozen=True, kw_only=True, tag="permission.expired"):
    """The deadline of the grant at the position `grant` came, and what was left of that grant ended."""

    occurred_at: Time
    resource: str
    principal: str
    grant: Position


class MemberExpired(BaseEvent, frozen=True, kw_only=True, tag="member.expired"):
    """The deadline of the `member.added` at `grant` came. A member who was in the group by it has left."""

    occurred_at: Time
    group: str
    member: str
    grant: Position


class LedgerCreated(BaseEvent, frozen=True, kw_only=True, tag="ledger.created"):
    """Position 0 of every ledger. The `system` ledger logs it again, which lists the ledger."""

    name: str
    rules: str
    mode: Mode
    rights: dict[str, tuple[str, ...]] | None = None
    strict: bool = False


class TokenIssued(BaseEvent, frozen=True, kw_only=True, tag="token.issued"):
    """A token began to work. The log holds its id and its hash, never the token."""

    token_id: str
    sha256: str
    name: str
    scopes: tuple[LoggedScope, ...]
    ledger: str | None = None
    user: str | None = None
    expires_at: Time | None = None

    @property
    def as_system(self) -> bool:
        """Whether the token may submit events by `system` without being an admin."""
        return AS_SYSTEM.items() <= (self.context or {}).items()

    @property
    def may_review(self) -> bool:
        """Whether the token has the scope `review`, beside its `scopes`."""
        return MAY_REVIEW.items() <= (self.context or {}).items()


class TokenRevoked(BaseEvent, frozen=True, kw_only=True, tag="token.revoked"):
    """A token stopped working."""

    token_id: str


class RightAdded(BaseEvent, frozen=True, kw_only=True, tag="right.added"):
    """A `standard` ledger gained a right. It includes those that it `implies`, and is `implied_by` others."""

    right: str
    implies: tuple[str, ...] = ()
    implied_by: tuple[str, ...] = ()


class LedgerRestated(BaseEvent, frozen=True, kw_only=True, tag="ledger.restated"):
    """A correction: the present became what the entries up to `known_at` give, in order of their times.

    A long correction takes several entries, of which all but the last are `continued`.
    """

    known_at: Position
    late_entries: tuple[Position, ...]  # The first hundred that no earlier correction took into account.
    refusals: Position  # How many events are refused in that order.
    continued: bool = False


class ProjectionDiverged(BaseEvent, frozen=True, kw_only=True, tag="projection.diverged"):
    """A build of a ledger's projection was found false, and the projection is not served from now on.

    `differs_at` is the first wrong position, unless all that is known is that the build was edited.
    """

    ledger: str
    projection: str
    build: int
    differs_at: Position | None = None


class ProjectionRepaired(BaseEvent, frozen=True, kw_only=True, tag="projection.repaired"):
    """Another build has been found to match the log, and the projection is served again."""

    ledger: str
    projection: str
    build: int


class KeyRotated(BaseEvent, frozen=True, kw_only=True, tag="key.rotated"):
    """A new key signs this ledger, from this entry on. The installation's first key has the number 1."""

    vkey: str
    key_number: int


class NamesSet(BaseEvent, frozen=True, kw_only=True, tag="names.set"):
    """A principal got a display name and aliases. The log holds a salted commitment, never the names.

    `as_of` is when an imported system had these names, if that was not just now.
    """

    principal: str
    commitment: str
    as_of: Time | None = None


class NamesErased(BaseEvent, frozen=True, kw_only=True, tag="names.erased"):
    """A principal's display name and aliases were erased, with all that they had been."""

    principal: str


class ItemKey(Struct, frozen=True, gc=False, forbid_unknown_fields=True):
    """What a review decides on: a principal's row on a resource, its place in a group, or its ownership."""

    kind: ItemKind
    resource: str
    principal: str


class ReviewOpened(BaseEvent, frozen=True, kw_only=True, tag="review.opened"):
    """A review began of `under`, or of the ledger, as it was just after the position `at`.

    Reviews are numbered from 1. This one has `total` items, whose digest is `sha256`.
    """

    review: int
    name: str
    under: str | None = None
    at: Position
    reviewers: tuple[str, ...] = ()
    previous: int | None = None
    total: int
    sha256: str


class ReviewDecided(BaseEvent, frozen=True, kw_only=True, tag="review.decided"):
    """A reviewer decided on items. `step` numbers a review's entries, of which the opening is 0."""

    review: int
    step: int
    decision: KeepOrRevoke
    items: tuple[ItemKey, ...]


class ReviewSignedOff(BaseEvent, frozen=True, kw_only=True, tag="review.signed_off"):
    """A reviewer closed a review. Of its `total` items, `revoked` are to go and the rest are kept."""

    review: int
    step: int
    total: int
    revoked: int


Creation = ResourceCreated | ResourceCopied | DraftCreated
AclEvent = PermissionGranted | PermissionRevoked | AclReplaced | InheritanceChanged
MemberEvent = MemberAdded | MemberRemoved
ResourceEvent = (
    Creation
    | ResourceUpdated
    | ResourceRenamed
    | ResourceMoved
    | ResourceDeleted
    | ResourcePublished
    | OwnerChanged
    | AclEvent
)
Event = ResourceEvent | MemberEvent
Expiry = PermissionExpired | MemberExpired
ReviewEvent = ReviewOpened | ReviewDecided | ReviewSignedOff
ServiceEvent = (
    LedgerCreated
    | TokenIssued
    | TokenRevoked
    | Expiry
    | RightAdded
    | LedgerRestated
    | ProjectionDiverged
    | ProjectionRepaired
    | NamesSet
    | NamesErased
    | KeyRotated
    | ReviewEvent
)
LoggedEvent = Event | ServiceEvent

EVENT_TYPES: dict[str, type[Event]] = {cls.__struct_config__.tag: cls for cls in get_args(Event)}
LOGGED_TYPES: dict[str, type[LoggedEvent]] = {cls.__struct_config__.tag: cls for cls in get_args(LoggedEvent)}
_TYPE_NAMES = {cls: name for name, cls in LOGGED_TYPES.items()}


# `isinstance` is slow on structs: against one of these unions it takes as long as encoding the event.
_CREATIONS, _ACL_EVENTS, _MEMBER_EVENTS = (set(get_args(each)) for each in (Creation, AclEvent, MemberEvent))
_REVIEW_EVENTS = set(get_args(ReviewEvent))


def is_creation(event: LoggedEvent) -> "TypeIs[Creation]":
    return type(event) in _CREATIONS


def is_acl_event(event: LoggedEvent) -> "TypeIs[AclEvent]":
    return type(event) in _ACL_EVENTS


def is_member_event(event: LoggedEvent) -> "TypeIs[MemberEvent]":
    return type(event) in _MEMBER_EVENTS


def is_temporary(event: LoggedEvent) -> TypeGuard[PermissionGranted | MemberAdded]:
    """Whether the event gives something until a deadline."""
    return (type(event) is PermissionGranted or type(event) is MemberAdded) and event.expires_at is not None


def is_expiry(event: LoggedEvent) -> "TypeIs[Expiry]":
    return type(event) is PermissionExpired or type(event) is MemberExpired


def is_of_review(event: LoggedEvent) -> "TypeIs[ReviewEvent]":
    return type(event) in _REVIEW_EVENTS


def type_of(event: LoggedEvent) -> str:
    """The event's `type`, such as `permission.granted`."""
    return _TYPE_NAMES[type(event)]


def subject_of(event: Event | Expiry) -> str:
    """What the event is about: its `resource`, or its `group`."""
    return event.group if is_member_event(event) or type(event) is MemberExpired else event.resource  # type: ignore[union-attr]
