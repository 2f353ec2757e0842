"""Trying again the rows that an earlier import logged as refused, once their cause is mended."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from ledger.disk.spill import SpillDict, SpillList, SpillSet
from ledger.importing.context import ImportContext, ParsedEvent, derived_id
from ledger.importing.diagnostics import located
from ledger.importing.dry_run import DryRun
from ledger.importing.restating import Forecast
from ledger.importing.sources.sheet_rows import missing_resource
from ledger.model.entries import Entry
from ledger.model.events import is_creation, subject_of
from ledger.rules import was_enforced
from ledger.wire.ledgers import result_of

STILL_REFUSED = (
    "was refused when it was logged, and stays so; mend the cause in an earlier row, or give it a new id"
)

_Rows = Sequence[ParsedEvent] | SpillList[ParsedEvent]


def rows_to_log(
    rows: _Rows, copy: DryRun, context: ImportContext, forecast: Forecast | None = None
) -> Iterator[ParsedEvent]:
    """Yield the rows, each after the creation that it needs, and under a new id if it is tried again.

    The copy is live, so a row is judged after all the new ones before it. A `record` ledger has a forecast.
    """
    created = SpillSet()  # What this import has created so far, and when.
    for parsed in _attempts(rows, copy, context, forecast, created):
        event = parsed.event
        if is_creation(event) and event.occurred_at is not None and event.id not in copy.logged_ids:
            created.add(_creation_key(event.resource, event.occurred_at))
        yield parsed


def _attempts(
    rows: _Rows,
    copy: DryRun,
    context: ImportContext,
    forecast: Forecast | None,
    created: SpillSet,
) -> Iterator[ParsedEvent]:
    attempts = SpillList[str](str, (_last_attempt(parsed.event.id or "", copy) for parsed in rows))
    # By subject, the last row that has taken effect. To retry one before it would undo that.
    last_done: SpillDict[int] = SpillDict(int)
    logged_below = 0
    for index, (parsed, id) in enumerate(zip(rows, attempts, strict=True)):
        if id in copy.logged_ids:
            logged_below += 1
            if id not in copy.refusals:
                last_done[subject_of(parsed.event)] = index
    end = copy.state.head.position
    standing: SpillList[tuple[ParsedEvent, Entry]] = SpillList(tuple[ParsedEvent, Entry])
    for index, (parsed, id) in enumerate(zip(rows, attempts, strict=True)):
        refusal = copy.refusals.get(id)
        is_logged = id in copy.logged_ids
        logged_below -= is_logged
        if context.create_missing and (refusal or not is_logged):
            yield from missing_resource(parsed, context)
        if refusal is None or refusal.position > end or parsed.was_refused:
            yield parsed
            continue
        # Something else than this input must have changed, or each run of it would log more.
        is_corrected = copy.state.head.position > end
        has_appeared = refusal.reason == "not_found" and end - refusal.position > logged_below
        is_overtaken = last_done.get(subject_of(parsed.event), -1) > index
        if (
            (is_corrected or has_appeared)
            and not is_overtaken
            and _would_help(parsed, refusal, copy, forecast, created)
        ):
            with located(parsed.location):
                copy.check_repeat(parsed)
            context.diagnostics.warn("tried again a row that was refused before", parsed.location)
            yield replace(parsed, event=replace(parsed.event, id=_next_id(id)))
        else:
            standing.append((parsed, refusal))
            yield parsed
    for parsed, refusal in standing:
        result = result_of(refusal) if forecast is None else forecast.result(result_of(refusal))
        if result.outcome == "refused":
            context.diagnostics.warn(STILL_REFUSED, parsed.location, detail=result.detail)
        elif copy.state.head.position > end:
            context.diagnostics.warn(
                "was refused when it was logged, and applies in order of time", parsed.location
            )


def _last_attempt(id: str, copy: DryRun) -> str:
    while id in copy.refusals and _next_id(id) in copy.logged_ids:
        id = _next_id(id)
    return id


def _creation_key(id: str, time: datetime) -> str:
    return f"{time.astimezone(UTC)} {id}"


def _next_id(id: str) -> str:
    return derived_id("retry", id)


def _would_help(
    parsed: ParsedEvent, refusal: Entry, copy: DryRun, forecast: Forecast | None, created: SpillSet
) -> bool:
    """Whether a second entry would apply, where the first does not."""
    if copy.judge(parsed.event).outcome == "refused":
        return False
    if forecast is None or was_enforced(refusal) or refusal.reason == "aborted":
        return True
    # A `record` ledger judges the first again by itself. But among equal times, it precedes a new creation.
    event = parsed.event
    if event.occurred_at is not None:
        needed = (subject_of(event), getattr(event, "parent", None), getattr(event, "source", None))
        return any(_creation_key(id, event.occurred_at) in created for id in needed if id)
    return forecast.result(result_of(refusal)).outcome == "refused"
