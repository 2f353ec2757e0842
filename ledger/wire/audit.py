"""What auditors ask: `spans`, `diff`, `preview` and the lists of an access review."""

from datetime import datetime

from msgspec import Struct, field

from ledger.model.events import Event
from ledger.wire.ledgers import Result
from ledger.wire.questions import Dated, OpenTo, Step


class Cause(Struct, omit_defaults=True):
    """The entry that opened or closed a span. One that the token may not see has only its time."""

    effective_at: datetime
    actor: str | None = None
    type: str | None = None
    text: str | None = None
    note: str | None = None
    flagged: bool = False
    late: bool = False  # In a `record` ledger, `effective_at` is still the time at which it happened.


class Span(Struct):
    """A period in which a principal had access.

    `check` allows at `from`, and at each later position before `to`. An open span has no `to`.
    """

    from_: int = field(name="from")
    to: int | None
    opened: Cause
    closed: Cause | None


class Spans(Dated):
    """One page of periods of access.

    `existed` is false if no resource ever had this id.
    """

    spans: list[Span]
    existed: bool
    next: str | None
    position: int


class Access(Struct, frozen=True, gc=False):
    """A user and a resource, between which access was gained or lost."""

    user: str
    resource: str


class Exposure(Struct, frozen=True, gc=False):
    """A resource whose `open_to` differs between the two points."""

    resource: str
    before: OpenTo | None
    after: OpenTo | None


class Diff(Dated):
    """One page of the access gained and lost between two points.

    In order of resource, then user. `from` and `to` are the two positions that were compared.
    """

    gained: list[Access]
    lost: list[Access]
    public: list[Exposure]
    next: str | None
    from_: int = field(name="from")
    to: int


def add_page(whole: Diff, page: Diff) -> None:
    """Extend a diff with its next page."""
    whole.gained += page.gained
    whole.lost += page.lost
    whole.public += page.public
    whole.next = page.next


class Proposal(Struct, forbid_unknown_fields=True):
    """Events to preview, and the action whose diff is wanted."""

    events: list[Event]
    action: str


class Preview(Dated):
    """What some events would do, if they were submitted.

    The results are what submitting the events just after `position` would return.
    """

    results: list[Result]
    diff: Diff
    position: int


class Holding(Struct, gc=False):
    """The actions that a user has on a resource by one route. `because` explains the first of them."""

    resource: str
    user: str
    actions: list[str]
    route: str
    because: list[Step]


class Holdings(Dated):
    holdings: list[Holding]
    next: str | None
    position: int


class PublicResource(Struct, gc=False):
    """A resource that is open to everyone or to every user, and for which actions."""

    resource: str
    open_to: OpenTo
    actions: list[str]


class PublicResources(Dated):
    public: list[PublicResource]
    next: str | None
    position: int


class UnmanagedResource(Struct, gc=False):
    """A resource that only the admins can manage."""

    resource: str
    kind: str
    owner: str | None


class UnmanagedResources(Dated):
    """One page of the resources that only the admins can manage.

    No user has `action` on these, leaving aside what the ledger's `admins` have for being admins.
    """

    unmanaged: list[UnmanagedResource]
    action: str
    admins: int
    next: str | None
    position: int
