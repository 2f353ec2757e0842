"""Who belongs to what, and who owns what: `members`, `groups` and `owned`."""

from datetime import datetime

from msgspec import Struct

from ledger.wire.questions import Dated


class Membership(Struct, frozen=True, gc=False, omit_defaults=True):
    """A member of a group or a role, and the entry that made it one.

    If it is not direct, `via` is the next group on a shortest way from the one that was not asked about
    towards the one that was, and `position` and `expires_at` are those of this link.
    """

    member: str
    group: str
    via: str | None
    position: int
    expires_at: datetime | None = None


class Memberships(Dated):
    memberships: list[Membership]
    next: str | None
    position: int


class OwnedResource(Struct, frozen=True, gc=False):
    """A resource or a group that has the owner who was asked about."""

    resource: str
    kind: str
    name: str | None
    version: int


class OwnedResources(Dated):
    owned: list[OwnedResource]
    next: str | None
    position: int
