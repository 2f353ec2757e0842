"""The history list, the event stream, activity over time, and the state of the projections."""

from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType

from ledger.model.entries import Outcome, Reason, Status
from ledger.model.events import LOGGED_TYPES, AclRow, ItemKey, LoggedEvent
from ledger.wire.questions import Dated, ShownRow

TimeStep = Literal["hour", "day", "week", "month", "year"]


class Facts(Struct, gc=False):
    """The parts of a resource that an entry changed. `acl` has only the rows that it changed."""

    kind: str | UnsetType = UNSET
    name: str | UnsetType | None = UNSET
    parent: str | UnsetType | None = UNSET
    owner: str | UnsetType | None = UNSET
    inherit: bool | UnsetType = UNSET
    status: Status | UnsetType | None = UNSET
    acl: list[ShownRow] | UnsetType = UNSET
    more_rows: int | UnsetType = UNSET  # How many changed rows `acl` has no room for.
    is_member: bool | UnsetType = UNSET


class Difference(Struct, gc=False, kw_only=True, omit_defaults=True):
    """What an entry did to a resource. One that it created has no `before`, one that it removed no `after`.

    `reached` is the number of other resources and groups that it changed.
    """

    before: Facts | None = None
    after: Facts | None = None
    reached: int = 0


class RestatedVerdict(Struct, gc=False, omit_defaults=True):
    """An entry's verdict in order of time, where that is not the one that it got on arrival."""

    outcome: Outcome
    reason: Reason | None = None
    detail: str | None = None


class Item(Difference, kw_only=True):
    """An entry in the history: the event's own fields, what the log added, and what it changed.

    `before` and `after` are about the event's `resource` or `group`. In the history of another
    resource that the entry changed, such as one below a recursive grant, `here` is about that one.
    """

    position: int
    type: str
    actor: str
    recorded_at: datetime
    effective_at: datetime
    client: str
    client_id: str | None = None
    outcome: Outcome
    reason: Reason | None = None
    detail: str | None = None
    late: bool = False
    changed: bool = True  # False only where it is certain that the entry changed nothing.
    here: Difference | None = None
    restated: RestatedVerdict | None = None

    id: str | None = None
    occurred_at: datetime | None = None
    note: str | None = None
    context: dict[str, str] | None = None
    if_version: int | None = None
    resource: str | None = None
    source: str | None = None
    kind: str | None = None
    name: str | None = None
    parent: str | None = None
    owner: str | None = None
    principal: str | None = None
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    rights: tuple[str, ...] | dict[str, tuple[str, ...]] | None = None
    acl: tuple[AclRow, ...] | None = None
    inherit: bool | None = None
    recursive: bool = False
    group: str | None = None
    member: str | None = None

    rules: str | None = None
    mode: str | None = None
    strict: bool = False
    token_id: str | None = None
    sha256: str | None = None
    scopes: tuple[str, ...] | None = None
    ledger: str | None = None
    user: str | None = None
    expires_at: datetime | None = None
    grant: int | None = None
    ownerless: bool = False
    right: str | None = None
    implies: tuple[str, ...] = ()
    implied_by: tuple[str, ...] = ()
    known_at: int | None = None
    late_entries: tuple[int, ...] | None = None
    refusals: int | None = None
    continued: bool = False
    projection: str | None = None
    build: int | None = None
    differs_at: int | None = None
    commitment: str | None = None
    as_of: datetime | None = None
    vkey: str | None = None
    key_number: int | None = None
    review: int | None = None
    step: int | None = None
    under: str | None = None
    at: int | None = None
    reviewers: tuple[str, ...] = ()
    previous: int | None = None
    total: int | None = None
    decision: str | None = None
    items: tuple[ItemKey, ...] = ()
    revoked: int | None = None

    @property
    def event(self) -> LoggedEvent:
        """The event, as it was submitted."""
        cls = LOGGED_TYPES[self.type]
        fields: dict[str, Any] = {field: getattr(self, field) for field in cls.__struct_fields__}
        return msgspec.convert(fields, cls)


class Events(Dated):
    """One page of the history.

    `position` is the last entry that the list takes into account.
    """

    events: list[Item]
    next: str | None
    position: int


class Bucket(Struct, gc=False):
    """The number of events of each outcome in the step of time that begins at `start`."""

    start: datetime
    applied: int
    flagged: int
    refused: int


class Activity(Dated):
    """Events by the time at which they took effect. A step without any has no bucket."""

    step: TimeStep
    buckets: list[Bucket]


class Build(Struct, omit_defaults=True):
    """One copy of a projection. It holds `size` entries, and the log has `lag` more."""

    id: int
    version: int
    size: int
    lag: int
    stopped_at: int | None = None
    error: str | None = None


class ProjectionStatus(Struct):
    """How far one projection of a ledger has got.

    `live` answers questions. `rebuild` takes its place once it has caught up. `divergence` says why nothing
    is served, if the projection has been found false.
    """

    ledger: str
    name: str
    live: Build
    rebuild: Build | None = None
    divergence: str | None = None


class Projections(Struct, omit_defaults=True):
    """A ledger has no projections until a projector has met it. `no_projector` says that none is at work."""

    projections: list[ProjectionStatus]
    no_projector: bool = False
