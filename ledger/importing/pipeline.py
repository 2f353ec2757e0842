"""An import's two passes: plan all of it against a copy of the ledger, then send it in batches."""

import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar, get_args

from ledger.client import Ledger
from ledger.disk.spill import SpillList
from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.detect import ImportSource
from ledger.importing.diagnostics import BadInput
from ledger.importing.dry_run import DryRun
from ledger.importing.input.files import STANDARD_INPUT, files_at
from ledger.importing.input.mapping import parse_mapping
from ledger.importing.merging.older_dumps import restoring
from ledger.importing.options import Covers, DateOrder, Format
from ledger.importing.outcomes import final_results
from ledger.importing.plan import Plan, PlannedEntry
from ledger.importing.progress import ProgressCallback, tracked, unreported
from ledger.importing.remote_log import RemoteLog
from ledger.importing.restating import Forecast
from ledger.importing.retries import rows_to_log
from ledger.importing.state_cache import StateCache
from ledger.importing.summary import ImportResult, ImportSummary
from ledger.model.entries import decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, LedgerError, TooLarge
from ledger.model.names import quoted
from ledger.rules import rule_set
from ledger.wire.ledgers import LedgerInfo, NewRight, Result, result_of

BATCH_EVENTS = 2500  # Well under a request's limits, so that other writers wait little.
BATCH_BYTES = 8 * 2**20
MAX_LISTED_EVENTS = 10_000  # A result with more reads them from the plan's file.

_Sent = TypeVar("_Sent", ParsedEvent, PlannedEntry)


def import_files(
    ledger: Ledger,
    *paths: str | os.PathLike[str],
    format: Format | str | None = None,
    dry_run: bool = False,
    prune: bool = False,
    covers: Covers | None = None,
    taken_at: datetime | None = None,
    timezone: tzinfo = UTC,
    date_order: DateOrder | None = None,
    encoding: str | None = None,
    mapping: Mapping[str, str] | None = None,
    create_missing: bool = False,
    names: bool = True,
    cache_dir: str | os.PathLike[str] | None = None,
    progress: ProgressCallback = unreported,
) -> ImportResult:
    """Log the events in files, or what differs between the ledger and a dump of another system.

        result = import_files(client.ledger("docs"), "events.csv")
        print(result.summary.logged, result.summary.warnings)

    A path is a file, a folder, an archive, or `-` for standard input. The options are the flags of
    `acl-ledger import`. Bad input raises `Invalid` before anything is logged, and a second run logs
    nothing twice. In `cache_dir`, a large ledger's state is kept for the next import of a dump.
    """
    if not paths:
        raise Invalid("expected a file, a folder or an archive", field="paths")
    if format is not None and format not in list(Format):
        raise Invalid(f"{quoted(format)} is not one of {', '.join(Format)}", field="format")
    if covers not in (None, *get_args(Covers)):
        raise Invalid(f"{quoted(str(covers))} is not one of {', '.join(get_args(Covers))}", field="covers")
    given = [os.fspath(path) for path in paths]
    files = [file for name in given for file in files_at(name)]

    info = info_if_readable(ledger)
    simulation = DryRun(rule_set(info.rules, info.rights), info.mode) if info else DryRun()
    log = RemoteLog(ledger, info, simulation, progress) if info else None
    forecast = Forecast(simulation, log.first_entries) if log and info and info.mode == "record" else None
    context = simulation.context(
        encoding=encoding,
        zone=timezone,
        date_order=date_order,
        prune=prune,
        taken_at=taken_at,
        covers=covers,
        dry_run=dry_run,
        mapping=parse_mapping(mapping or {}),
        create_missing=create_missing,
        settle=partial(forecast.settle, taken_at) if forecast else lambda: False,
        read_ledger=log.read if log else lambda: None,
    )
    source_name = STANDARD_INPUT if given[0] == "-" else given[0]
    source = ImportSource(source_name, files, Format(format) if format else None, context)
    if info is not None and not source.format.holds_events:
        check_rules(info, source)
    simulation.notes_ids = not source.is_plain_dump
    simulation.notes_provenance = simulation.notes_ids and not source.format.holds_events
    if log and info and cache_dir is not None and not simulation.notes_ids:
        log.use_cache(StateCache(Path(cache_dir), info))
    with source.advising():
        events = _events(ledger, log, source, simulation, context, forecast)
        checked = tracked(simulation.simulate(events, context.diagnostics), progress, "Checking")
        count = sum(1 for _ in checked)
    first = len(simulation.planned)
    if forecast is not None:
        # These are sent first, so that an interruption never leaves an old dump's rows in the present.
        restored = restoring(source.format, simulation, forecast, context)
        count += sum(1 for _ in simulation.simulate(restored, context.diagnostics))
    plan = Plan(simulation.planned, first, count)

    summary = ImportSummary(source.format, dry_run, repeated=simulation.repeats)
    is_restated = forecast is not None and forecast.has_left_the_log
    results: Iterable[Result]
    if dry_run:
        results = (result_of(decode_entry(each.data)) for each in plan.entries())
        results = map(forecast.result, results) if forecast else results
    else:
        for added in context.added_rights:
            ledger.request(
                "POST", "rights", LedgerInfo, body=NewRight(added.right, added.implies, added.implied_by)
            )
        results = sent = SpillList[Result](Result, _send(ledger, plan, progress, is_restated=is_restated))
        if forecast and log and info:
            results = final_results(sent, log, simulation, info, context.diagnostics)
    first_new = info.size if info else 0
    for planned, result in zip(plan.entries(), results, strict=True):
        summary.add(planned, result, first_new, context.diagnostics, info.mode if info else None)
    if names:
        summary.named = context.people.send(ledger, context.diagnostics, dry_run=dry_run)
    if log is not None and not is_restated and not (dry_run and count):
        log.update_cache(context.diagnostics)
    summary.warnings = context.diagnostics.warnings()
    summary.unmended = context.diagnostics.unmended_count
    return ImportResult(summary, list(plan) if count <= MAX_LISTED_EVENTS else plan)


def info_if_readable(ledger: Ledger) -> LedgerInfo | None:
    """Describe the ledger, or return None for a token that may submit but not read."""
    try:
        return ledger.info()
    except Forbidden:
        return None


def check_rules(info: LedgerInfo, source: ImportSource) -> None:
    """Refuse a system's dump or feed if the ledger has another's rules."""
    if source.format not in (info.rules, Format.TABLES):
        raise Invalid(
            f"{info.name} has the {info.rules} rules, and this dump needs "
            f"`acl-ledger create NAME --rules {source.format} --mode record`",
            field="ledger",
        )


def _events(
    ledger: Ledger,
    log: RemoteLog | None,
    source: ImportSource,
    simulation: DryRun,
    context: ImportContext,
    forecast: Forecast | None,
) -> Iterable[ParsedEvent]:
    """Return the input's events, and read the log if checking them takes it."""
    rows = SpillList[ParsedEvent](ParsedEvent, source.events()) if source.format.holds_events else None
    for added in context.added_rights:
        simulation.add_right(added)
    # The service checks one request as a whole, ids too, so a small file can do without the log.
    needs_log = (
        rows is None
        or context.dry_run
        or context.create_missing
        or any(parsed.was_refused for parsed in rows)
        or len(list(islice(batches_of(rows), 2))) > 1
    )
    if log is not None:
        if rows is None:
            log.wait_until_settled()
        if needs_log or log.may_have_refused(rows or ()):
            log.read()
    elif needs_log:
        ledger.info()  # It raises, and names the scope that the token lacks.
    else:
        context.diagnostics.warn(
            "this token cannot read the ledger, so events logged earlier are counted as new"
        )
    return source.events() if rows is None else rows_to_log(rows, simulation, context, forecast)


def _send(ledger: Ledger, events: Plan, progress: ProgressCallback, *, is_restated: bool) -> Iterator[Result]:
    """Submit the events in batches, and yield the result of each on arrival."""
    sent = 0
    progress("Logging", sent, len(events))
    try:
        for batch in batches_of(events.entries()):
            results = submit(ledger, batch)
            sent += len(batch)
            progress("Logging", sent, len(events))
            for parsed, result in zip(batch, results, strict=True):
                if parsed.must_apply and result.outcome == "refused" and not is_restated:
                    raise Conflict(
                        f"{parsed.location}: the ledger changed during the import: {result.detail}"
                    )
                yield result
    except LedgerError as error:
        if not sent:
            raise
        done = f"{sent:,} of {len(events):,} events are logged. Run the same command again for the rest."
        raise LedgerError(f"{error}\n{done}") from None


def batches_of(events: Iterable[_Sent]) -> Iterator[list[_Sent]]:
    batch: list[_Sent] = []
    size = 0
    for parsed in events:
        batch.append(parsed)
        size += parsed.size
        if len(batch) == BATCH_EVENTS or size >= BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def submit(ledger: Ledger, batch: list[_Sent]) -> list[Result]:
    try:
        return ledger.submit_batch([parsed.event for parsed in batch])
    except TooLarge:  # Recursive events can change more than one request may.
        if (half := len(batch) // 2) == 0:
            raise
        return submit(ledger, batch[:half]) + submit(ledger, batch[half:])
    except Invalid as error:
        if error.index is None:
            raise
        raise BadInput(batch[error.index].location, Invalid(error.cause, field=error.field)) from None
