"""The rules that say what is worth an alert, and the alerts of a stretch of the log."""

from datetime import datetime
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

Trigger = Literal["public", "admin", "access", "flagged", "refused", "backdated"]


class AlertRule(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What to alert on.

    `under`, `action` and `ignore_new` narrow `public` and `access`. `group` takes the place of the admins'
    roles in `admin`. `older_than_seconds` is the age from which an event counts as `backdated`.
    """

    when: Trigger
    under: str | None = None
    action: str | None = None
    ignore_new: bool = False  # Leave out a resource that the entry itself created.
    group: str | None = None
    older_than_seconds: Annotated[int, Meta(ge=1, le=10**10)] | None = None


DEFAULT_RULES = {when: AlertRule(when) for when in get_args(Trigger) if when != "access"}


class AlertRules(Struct, forbid_unknown_fields=True):
    """Rules by name. By default there is one for each `when` but `access`, named after it."""

    rules: Annotated[dict[str, AlertRule], Meta(max_length=100)] | None = None


class Gain(Struct, frozen=True, gc=False):
    """A principal came to have these actions on a resource. For a new admin, the resource is the role."""

    principal: str
    resource: str
    actions: tuple[str, ...] = ()


class Alert(Struct, kw_only=True):
    """An entry that meets a rule. The same entry and rule always give the same `id`.

    `gains` has the first of `count` gains. If `is_counted` is false, there are more than `count`.
    """

    id: str
    rule: str
    when: Trigger
    position: int
    recorded_at: datetime
    occurred_at: datetime
    actor: str
    text: str
    gains: list[Gain]
    count: int
    is_counted: bool


class Alerts(Struct):
    """The alerts of the entries up to `position`.

    `resume` is the cursor that goes on from there, now if there is `more`, or else later. `missing` has the
    folders and groups that the rules name, and that do not exist at present.
    """

    alerts: list[Alert]
    position: int
    resume: str
    more: bool
    missing: list[str]
