"""Who may do what: `check`, `checks`, `acl`, `who` and `what`."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from ledger.model.entries import Status
from ledger.model.events import Position

OpenTo = Literal["everyone", "authenticated"]
OPENNESS: dict[OpenTo | None, int] = {None: 0, "authenticated": 1, "everyone": 2}


class Step(Struct, frozen=True, gc=False, omit_defaults=True):
    """One step of an explanation, and the position of the entry behind it.

    `rule` is a stable word for programs, `text` a sentence for people. `principal` and `resource`
    are the two ends of the step, where it has them: a member and its group, a row's principal and
    its resource, an owner and what it owns. `actor` and `effective_at` say who made the step and when
    that happened, if the token may read the entry.
    """

    rule: str
    text: str
    position: int
    principal: str | None = None
    resource: str | None = None
    parent: str | None = None
    actor: str | None = None
    effective_at: datetime | None = None


class UnknownName(Struct, frozen=True, gc=False, omit_defaults=True):
    """A name in a question that the ledger has never seen, the parameter that held it, and `near` names."""

    field: str
    name: str
    near: tuple[str, ...] = ()


class Dated(Struct, kw_only=True, omit_defaults=True):
    """What an answer rests on.

    An answer about a time took the entries up to `known_at` into account, and is `restated` if late ones
    among them claim that time or an earlier one. An answer about the present is `pending` while late
    entries have yet to be worked in. If the question had `unknown` names, an empty answer may be a typo's.
    """

    known_at: int | None = None
    restated: bool = False
    pending: bool = False
    unknown: tuple[UnknownName, ...] = ()


class Decision(Dated, gc=False):
    """The answer to a check. It is true only if it allows."""

    allowed: bool
    position: int
    because: list[Step] | None = None

    def __bool__(self) -> bool:
        """Return `allowed`. Otherwise `if decision:` would allow everything."""
        return self.allowed


class Check(Struct, gc=False, omit_defaults=True, forbid_unknown_fields=True):
    """A question: may this principal do this to this resource?"""

    principal: str
    action: str
    resource: str
    kind: str | None = None


class Checks(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """Many checks, to be answered at one position.

    `at` is a position or an RFC 3339 time.
    """

    checks: list[Check]
    at: Position | str | None = None


class Allowed(Struct, frozen=True, gc=False):
    allowed: bool


class Decisions(Dated):
    results: list[Allowed]
    position: int


class LaterRights(Struct, frozen=True, gc=False, omit_defaults=True):
    """What a row will allow and deny after a deadline, for good or until the next."""

    allow: tuple[str, ...]
    deny: tuple[str, ...]
    expires_at: datetime | None = None


class ShownRow(Struct, frozen=True, gc=False, omit_defaults=True):
    """The rights that an ACL allows and denies to one principal.

    At `expires_at` they give way to each of `then` in turn. If nothing follows a deadline, the row ends.
    """

    principal: str
    allow: tuple[str, ...]
    deny: tuple[str, ...]
    expires_at: datetime | None = None
    then: tuple[LaterRights, ...] = ()


class Acl(Dated):
    """A resource and its rows, as they were at `position`."""

    resource: str
    kind: str
    name: str | None
    parent: str | None
    owner: str | None
    inherit: bool
    status: Status | None
    version: int
    acl: list[ShownRow]
    position: int


class Who(Dated):
    users: list[str]
    open_to: OpenTo | None
    next: str | None
    position: int


class What(Dated):
    resources: list[str]
    next: str | None
    position: int
