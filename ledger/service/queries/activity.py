"""`activity`: how many events happened in each step of time."""

import asyncio
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import get_args

from ledger.model.entries import Outcome
from ledger.model.errors import TooLarge
from ledger.model.points import AFTER_ALL, BEFORE_ALL
from ledger.service.queries.engine.context import QueryContext
from ledger.timeline.steps import LAST, microseconds, time_at
from ledger.wire.history import Activity, Bucket, TimeStep
from projections.read import times

MAX_BUCKETS = 10_000
_HOUR = 3_600_000_000


async def activity(
    context: QueryContext, step: TimeStep, since: datetime | None = None, until: datetime | None = None
) -> Activity:
    """Count the events of each outcome, by the time and the verdict that they have in order of time."""
    context.visibility.require_everything()
    since, until = since or BEFORE_ALL, until or AFTER_ALL
    known_at = context.last_known()
    logged = await times.activity(
        context.service.history_db,
        context.ledger.name,
        position=known_at,
        step=step,
        since=since,
        until=until,
        most=MAX_BUCKETS + 1,
    )
    counts = Counter(
        {(each.start, outcome): getattr(each, outcome) for each in logged for outcome in get_args(Outcome)}
    )
    hours = range(microseconds(since) // _HOUR, microseconds(until) // _HOUR + 1)
    for (hour, outcome), count in (await _restated_hours(context, hours, known_at)).items():
        if hour in hours:
            counts[_start_of(step, time_at(hour * _HOUR)), outcome] += count
    starts = sorted({start for start, _ in +counts})
    if max(len(logged), len(starts)) > MAX_BUCKETS:
        raise TooLarge(
            f"gives over {MAX_BUCKETS:,} buckets; take a longer step or a shorter period", field="step"
        )
    buckets = [Bucket(start, *(counts[start, each] for each in get_args(Outcome))) for start in starts]
    return Activity(step, buckets, known_at=known_at, restated=context.timeline.has_late(known_at))


async def _restated_hours(context: QueryContext, hours: range, known_at: int) -> Counter[tuple[int, str]]:
    """What to add to the projection's count of each hour and outcome."""
    changes = Counter[tuple[int, str]]()
    if not hours:
        return changes
    period = time_at(hours.start * _HOUR), time_at(hours.stop * _HOUR - 1)
    disturbed = await context.timeline.disturbed_positions(*period, known_at)
    async for segment in context.timeline.segments(disturbed.start, disturbed.stop - 1):
        if segment.stretch is not None:
            async with context.timeline.open(segment, LAST) as (_, journal):
                restated = {each.position: each.outcome for each in journal.verdicts() if each.is_changed}
                for rows in journal.spool.as_logged(segment.last):
                    for position, effective_at, time, outcome in rows:
                        changes[effective_at // _HOUR, outcome] -= 1
                        changes[time // _HOUR, restated.get(position, outcome)] += 1
                    await asyncio.sleep(0)
    return changes


def _start_of(step: TimeStep, hour: datetime) -> datetime:
    day = datetime(hour.year, hour.month, hour.day, tzinfo=UTC)
    starts = {
        "hour": hour,
        "day": day,
        "week": day - timedelta(day.weekday()),
        "month": day.replace(day=1),
        "year": day.replace(month=1, day=1),
    }
    return starts[step]
