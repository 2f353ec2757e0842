"""Ledgers that release 12ad805 can hold, and how its answers are compared with today's."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.support.api import created, granted, revoked

RULE_SETS = ("standard", "cedar", "irods", "cloud-pipeline", "arvados", "enonic")


def day(number):
    return (datetime(2025, 1, 1, tzinfo=UTC) + timedelta(days=number)).isoformat()


def events_for(rules):
    """Return the 100 events of a stored log, one a day, so that none is late.

    They are not generated, since today's generator may write kinds of event that 12ad805 lacks.
    """
    entries = (Path(__file__).with_name("format-1") / f"{rules}.entries").read_bytes().splitlines()
    return [json.loads(entry)["event"] | {"occurred_at": day(n)} for n, entry in enumerate(entries) if n]


LATE_EVENTS = [
    created("ann", "plan", occurred_at=day(1)),
    granted("ann", "plan", "bob", "read", occurred_at=day(10)),
    revoked("ann", "plan", "bob", occurred_at=day(5)),  # The grant that came after it has overtaken it.
    granted("ann", "plan", "dee", "write", occurred_at=day(20)),
    granted("ann", "plan", "cy", "read", occurred_at=day(2)),  # A backfill.
]


def as_given_before(answer, old):
    """Cut an answer down to the fields that `old` has, at every depth, so that the two can be compared.

    A `text` is a sentence for people. It must still be there, and may have been reworded.
    """
    if isinstance(answer, dict) and isinstance(old, dict):
        kept = {name: as_given_before(answer[name], old[name]) for name in old if name in answer}
        return kept | {"text": old["text"]} if kept.get("text") else kept
    if isinstance(answer, list) and isinstance(old, list):
        return [*map(as_given_before, answer, old), *answer[len(old) :]]
    return answer
