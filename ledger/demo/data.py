"""A year at Larkspur Instruments, an invented maker of sensors: the events that `demo` loads.

The ledger has the `standard` rules in `record` mode, so what someone did without the right to do
it is flagged, and takes effect. Time is counted in weeks, and week 52 holds the last day.
"""

import random
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from ledger.model.decoding import convert
from ledger.model.events import Event, Mode

LEDGER = "demo"
RULES = "standard"
MODE: Mode = "record"

MON, TUE, WED, THU, FRI, SAT = range(6)

_EventFields = dict[str, Any]

# Everyday edits: who works on what, from which week until which.
_ROUTINE_EDITS = [
    ("ben", "/engineering/atlas/design", 3, 15),
    ("chloe", "/engineering/atlas/firmware", 3, 53),
    ("dev", "/engineering/atlas/firmware", 4, 30),
    ("dev", "/engineering/deploy-keys", 5, 30),
    ("kit", "/engineering/atlas/firmware", 11, 22),
    ("elif", "/research/trials/results", 6, 53),
    ("femi", "/research/trials/results", 6, 53),
    ("grace", "/finance/budget", 2, 53),
    ("hugo", "/finance/payroll", 2, 53),
    ("ben", "/engineering/atlas/design-v2", 25, 40),
    ("jonas", "/engineering/atlas/firmware", 35, 53),
]


def year_of_events(end: date) -> list[Event]:
    """Return the events of the year before this day, in order. They are the same whatever the day."""
    events = []
    for week, weekday, batch in [*_scripted_events(), *_routine_events()]:
        when = datetime.combine(day(end, week, weekday), time(9), UTC)
        for fields in batch:
            when += timedelta(seconds=fields.pop("after_seconds", 420))
            if when.date() < end:
                if "for_days" in fields:
                    fields["expires_at"] = when + timedelta(days=fields.pop("for_days"))
                events.append({**fields, "occurred_at": when})
    return convert(sorted(events, key=lambda event: event["occurred_at"]), list[Event])


def late_event(end: date) -> Event:
    """Return an event that arrives after all the others. For want of it, a grant was refused."""
    when = datetime.combine(day(end, 49, TUE), time(9), UTC)
    fields = _create(
        "hugo", "/finance/forecast", "spreadsheet", note="FIN-52: from a laptop that was offline"
    )
    return convert([{**fields, "occurred_at": when}], list[Event])[0]


def day(end: date, week: int, weekday: int = MON) -> date:
    """The date of a day in the year that ends on `end`."""
    return end + timedelta(weeks=week - 52, days=weekday - end.weekday())


# fmt: off
def _scripted_events() -> Iterator[tuple[int, int, list[_EventFields]]]:
    yield 0, MON, [
        _join("system", "role:admin", "ada", note="IT-1: first administrator"),
        *(_create("ada", f"group:{name}", "group") for name in
          ("staff", "engineering", "firmware", "research", "finance", "contractors")),
        *(_join("ada", "group:staff", f"group:{name}") for name in ("engineering", "research", "finance")),
        _join("ada", "group:engineering", "group:firmware"),
        _join("ada", "group:engineering", "ben"),
        *(_join("ada", "group:firmware", name) for name in ("chloe", "dev")),
        *(_join("ada", "group:research", name) for name in ("elif", "femi")),
        *(_join("ada", "group:finance", name) for name in ("grace", "hugo")),
        _join("ada", "group:staff", "iris"),
    ]
    yield 0, TUE, [
        _create("ada", "/engineering", owner="user:ben"),
        _create("ada", "/research", owner="user:elif"),
        _create("ada", "/finance", owner="user:grace"),
        _create("ada", "/handbook", owner="user:iris"),
        _create("ada", "/website", owner="user:iris"),
        _grant("ben", "/engineering", "group:engineering", "write"),
        _grant("elif", "/research", "group:research", "write"),
        _grant("grace", "/finance", "group:finance", "write"),
        _grant("iris", "/handbook", "group:staff", "read"),
    ]
    yield 1, MON, [
        _create("grace", "/finance/budget", "spreadsheet"),
        _create("grace", "/finance/payroll", "spreadsheet"),
        _create("iris", "/handbook/security-policy", "document"),
    ]
    yield 2, WED, [
        _create("ben", "/engineering/atlas"),
        _create("ben", "/engineering/atlas/design", "document"),
        _create("chloe", "/engineering/atlas/firmware", "repository"),
        _event("iris", "resource.published", "/handbook/security-policy"),
    ]
    yield 4, TUE, [
        _create("dev", "/engineering/deploy-keys", "secret"),
        _event("dev", "inheritance.changed", "/engineering/deploy-keys", inherit=False,
               note="not for everyone"),
        _grant("dev", "/engineering/deploy-keys", "group:firmware", "read"),
    ]
    yield 5, THU, [
        _create("elif", "/research/trials"),
        _create("elif", "/research/trials/results", "dataset"),
        _create("femi", "/research/trials/participants", "dataset"),
    ]
    yield 7, MON, [
        _grant("elif", "/research/trials", "group:engineering", "read", note="RES-12: to calibrate Atlas"),
        _event("elif", "permission.granted", "/research/trials/participants", principal="group:engineering",
               deny=["read"], note="RES-12: but no personal data"),
    ]
    yield 10, MON, [
        _join("ada", "group:contractors", "kit", note="HR-88: contract for twelve weeks"),
        _grant("ben", "/engineering/atlas", "group:contractors", "write", note="HR-88"),
    ]
    yield 13, FRI, [_grant("dev", "/engineering/deploy-keys", "kit", "read", note="just for the release")]
    yield 15, WED, [_event("ben", "resource.published", "/engineering/atlas/design")]
    yield 16, TUE, [_event("chloe", "resource.updated", "/engineering/atlas/design", note="fix a typo")]
    yield 18, THU, [
        _create("iris", "/website/atlas-datasheet", "document"),
        _event("iris", "resource.published", "/website/atlas-datasheet"),
        _grant("iris", "/website", "everyone", "read", note="MKT-31: Atlas launch"),
    ]
    yield 22, FRI, [_leave("ada", "group:contractors", "kit", note="HR-88: contract ended")]
    yield 24, MON, [
        _event("ben", "draft.created", "/engineering/atlas/design-v2", source="/engineering/atlas/design"),
    ]
    yield 26, TUE, [_grant("hugo", "/finance", "group:staff", "read", note="so that all can see the budget")]
    yield 27, THU, [
        _revoke("grace", "/finance", "group:staff", note="SEC-7: this opened the payroll to all staff"),
        _grant("grace", "/finance/budget", "group:staff", "read", note="SEC-7"),
    ]
    yield 30, FRI, [
        _event("ada", "resource.deleted", "/engineering/atlas", note="HR-104: clearing up"),
        _event("ada", "owner.changed", "/engineering/deploy-keys", owner="user:chloe", note="HR-104"),
        _event("ada", "resource.deleted", "user:dev", note="HR-104: last day"),
    ]
    yield 34, MON, [_join("ada", "group:firmware", "jonas", note="HR-117: new starter")]
    yield 36, WED, [
        _leave("ada", "group:research", "femi", note="HR-121: moves to engineering"),
        _join("ada", "group:engineering", "femi", note="HR-121"),
        _grant("elif", "/research/trials/results", "femi", "write", note="HR-121: to finish the analysis"),
    ]
    yield 38, TUE, [
        _grant("grace", "/finance", "lena", "read", note="FIN-40: external audit"),
    ]
    yield 40, THU, [_event("ben", "resource.published", "/engineering/atlas/design-v2")]
    yield 41, FRI, [_revoke("grace", "/finance", "lena", note="FIN-40: audit closed")]
    yield 43, MON, [
        _create("elif", "/research/roadmap", "document"),
        _event("ada", "resource.moved", "/research/roadmap", parent="/website", note="tidy up"),
    ]
    yield 43, WED, [
        _event("elif", "resource.moved", "/research/roadmap", parent="/research",
               note="SEC-9: it was public"),
    ]
    yield 45, SAT, [_event("kit", "resource.updated", "/engineering/atlas/firmware")]
    yield 47, TUE, [
        _event("iris", "draft.created", "/handbook/security-policy-v2", source="/handbook/security-policy"),
        _event("iris", "resource.renamed", "/handbook/security-policy-v2",
               name="Security policy, 2nd edition"),
        _grant("iris", "/handbook/security-policy-v2", "chloe", "write", note="SEC-11: please review"),
    ]
    yield 49, THU, [_grant("hugo", "/finance/forecast", "ben", "read")]
    yield 50, WED, [_create("system", "/old-file-server", note="IT-63: migrated, owner unknown")]
    yield 51, MON, [
        _grant("grace", "/finance/budget", "iris", "write", for_days=30, note="FIN-55: to plan next year"),
    ]
# fmt: on


def _routine_events() -> Iterator[tuple[int, int, list[_EventFields]]]:
    """Afternoon edits, which never come between the scripted events."""
    chance = random.Random(8470).random
    for name, resource, first, last in _ROUTINE_EDITS:
        for week in range(first, last):
            for weekday in range(MON, SAT):
                if chance() < 0.1:
                    after_seconds = int((4 + 4 * chance()) * 3600)
                    yield (
                        week,
                        weekday,
                        [_event(name, "resource.updated", resource, after_seconds=after_seconds)],
                    )


def _principal(name: str) -> str:
    return name if ":" in name or name in ("system", "everyone") else f"user:{name}"


def _event(actor: str, type: str, resource: str, **fields: object) -> _EventFields:
    return {"type": type, "actor": _principal(actor), "resource": resource, **fields}


def _create(actor: str, resource: str, kind: str = "folder", **fields: object) -> _EventFields:
    return _event(
        actor, "resource.created", resource, kind=kind, parent=resource.rpartition("/")[0] or None, **fields
    )


def _grant(actor: str, resource: str, to: str, right: str, **fields: object) -> _EventFields:
    return _event(actor, "permission.granted", resource, principal=_principal(to), allow=[right], **fields)


def _revoke(actor: str, resource: str, principal: str, **fields: object) -> _EventFields:
    return _event(actor, "permission.revoked", resource, principal=_principal(principal), **fields)


def _join(actor: str, group: str, member: str, **fields: object) -> _EventFields:
    return {
        "type": "member.added",
        "actor": _principal(actor),
        "group": group,
        "member": _principal(member),
        **fields,
    }


def _leave(actor: str, group: str, member: str, **fields: object) -> _EventFields:
    return _join(actor, group, member, **fields) | {"type": "member.removed"}
