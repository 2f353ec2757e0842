"""A list of people who have left, and what the ledger knows of each since."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ledger.wire.questions import Dated

MAX_LEAVERS = 10_000

# The most pressing first.
LeaverStatus = Literal["has_access", "acted", "had_access", "ambiguous", "unmatched", "not_left", "clear"]


class Leaver(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """One person, by any of an id, a login, an e-mail address and a display name.

    `last_day` is a date, such as 2026-05-31, or an RFC 3339 time. `line` is passed back as it is.
    """

    names: Annotated[tuple[Annotated[str, Meta(max_length=2048)], ...], Meta(min_length=1, max_length=10)]
    last_day: str
    line: int | None = None


class LeaverList(Struct, forbid_unknown_fields=True):
    """People who have left. A last day ends at midnight in `timezone`, a zone's name or an offset."""

    people: Annotated[list[Leaver], Meta(max_length=MAX_LEAVERS)]
    timezone: str = "UTC"


class Overstay(Struct, frozen=True):
    """A period of access after leaving, with the entries that opened and closed it.

    One that began with the leaving has no `opened`, and one that lasts has no `ended_at`.
    """

    began_at: datetime
    ended_at: datetime | None
    opened: int | None
    closed: int | None


class Act(Struct, frozen=True):
    """An event that a leaver sent or tried."""

    position: int
    occurred_at: datetime
    text: str


class LeaverFinding(Struct, kw_only=True):
    """What became of one person's access after `left_at`.

    `user` is set if the names mean exactly one. Otherwise `candidates` has those whom they may mean.
    `resources` and `acts` are the first few of their counts, and a count stops at 1,000 or 100.
    """

    leaver: Leaver
    left_at: datetime
    status: LeaverStatus
    user: str | None = None
    name: str | None = None
    candidates: list[str] = []
    is_admin: bool = False
    groups: list[str] = []
    resources: list[str] = []
    resource_count: int = 0
    overstays: list[Overstay] = []
    overstay_seconds: int = 0
    acts: list[Act] = []
    act_count: int = 0
    deleted_at: datetime | None = None
    remarks: list[str] = []


class LeaverFindings(Dated):
    """One page of findings, in the order of the list, as things stood at `checked_at`."""

    findings: list[LeaverFinding]
    checked_at: datetime
    next: str | None
