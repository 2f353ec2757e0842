"""An import's two passes: plan all of it against a copy of the ledger, then send it in batches."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from typing import TypeVar, get_args

import msgspec

from ledger.client import Ledger
from ledger.importing.context import ParsedEvent
from ledger.importing.detect import ImportSource
from ledger.importing.diagnostics import BadInput
from ledger.importing.dry_run import DryRun
from ledger.importing.input.files import STANDARD_INPUT, files_at
from ledger.importing.options import Covers, DateOrder, Format
from ledger.importing.summary import ImportResult, ImportSummary
from ledger.model.entries import decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, LedgerError, TooLarge
from ledger.model.names import quoted
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.rules import rule_set
from ledger.wire.ledgers import LedgerInfo, Result, result_of

BATCH_EVENTS = 2500  # Well under a request's limits, so that other writers wait little.
BATCH_BYTES = 8 * 2**20
_ITEMS_PER_REPORT = 256

ProgressCallback = Callable[
    [str, int, int | None], object
]  # The stage, its count so far, its total if known.

_T = TypeVar("_T")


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
    progress: ProgressCallback = lambda stage, done, total: None,
) -> ImportResult:
    """Log the events in files, or what differs between the ledger and a dump of another system.

        result = import_files(client.ledger("docs"), "events.csv")
        print(result.summary.logged, result.summary.warnings)

    A path is a file, a folder, an archive, or `-` for standard input. The options are the flags of
    `acl-ledger import`. Bad input raises `Invalid` before anything is logged, and a second run logs
    nothing twice.
    """
    if not paths:
        raise Invalid("expected a file, a folder or an archive", field="paths")
    if format is not None and format not in list(Format):
        raise Invalid(f"{quoted(format)} is not one of {', '.join(Format)}", field="format")
    if covers not in (None, *get_args(Covers)):
        raise Invalid(f"{quoted(str(covers))} is not one of {', '.join(get_args(Covers))}", field="covers")
    names = [os.fspath(path) for path in paths]
    files = [file for name in names for file in files_at(name)]

    info = info_if_readable(ledger)
    simulation = DryRun(rule_set(info.rules, info.rights), info.mode) if info else DryRun()
    context = simulation.context(
        encoding=encoding,
        zone=timezone,
        date_order=date_order,
        prune=prune,
        taken_at=taken_at,
        covers=covers,
        dry_run=dry_run,
    )
    source_name = STANDARD_INPUT if names[0] == "-" else names[0]
    source = ImportSource(source_name, files, Format(format) if format else None, context)
    planned = _plan(ledger, info, source, simulation, progress=progress, exact=dry_run)

    summary = ImportSummary(source.format, dry_run, repeated=simulation.repeats)
    results = planned if dry_run else _send(ledger, [parsed for parsed, _ in planned], progress)
    first_new = info.size if info else 0
    for parsed, result in results:
        summary.add(parsed, result, first_new, context.diagnostics)
    summary.warnings = context.diagnostics.warnings()
    summary.unmended = context.diagnostics.unmended_count
    return ImportResult(summary, [parsed.event for parsed, _ in planned])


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


def _plan(
    ledger: Ledger,
    info: LedgerInfo | None,
    source: ImportSource,
    simulation: DryRun,
    *,
    progress: ProgressCallback,
    exact: bool,
) -> list[tuple[ParsedEvent, Result]]:
    """Check the whole input, and return the events to send.

    With `exact`, or for a dump, each comes with the result that it should get.
    """
    events: Iterable[ParsedEvent] = source.events()
    needs_log = True
    if source.format.holds_events:
        events = list(events)
        # The service checks one request as a whole, ids too, so a small file is spared reading the log.
        needs_log = exact or any(parsed.was_refused for parsed in events) or len(list(batches_of(events))) > 1
    elif info is not None:
        check_rules(info, source)
    if needs_log:
        read_log(ledger, info or ledger.info(), simulation, progress)
    elif info is None:
        source.diagnostics.warn(
            "this token cannot read the ledger, so events logged earlier are counted as new"
        )
    checked = _tracked(simulation.simulate(events, source.diagnostics), progress, "Checking")
    return [(parsed, result_of(entry)) for parsed, entry in checked]


def _send(
    ledger: Ledger, events: Sequence[ParsedEvent], progress: ProgressCallback
) -> Iterator[tuple[ParsedEvent, Result]]:
    """Submit the events in batches, and yield each with its result."""
    sent = 0
    progress("Logging", sent, len(events))
    try:
        for batch in batches_of(events):
            results = submit(ledger, batch)
            sent += len(batch)
            progress("Logging", sent, len(events))
            for parsed, result in zip(batch, results, strict=True):
                if parsed.must_apply and result.outcome == "refused":
                    raise Conflict(
                        f"{parsed.location}: the ledger changed during the import: {result.detail}"
                    )
                yield parsed, result
    except LedgerError as error:
        if not sent:
            raise
        done = f"{sent:,} of {len(events):,} events are logged. Run the same command again for the rest."
        raise LedgerError(f"{error}\n{done}") from None


def read_log(ledger: Ledger, info: LedgerInfo, simulation: DryRun, progress: ProgressCallback) -> None:
    """Verify the entries that the dry run lacks, and bring it up to the log's end."""

    def fetch(path: str) -> bytes:
        return ledger.request("GET", f"log/{path}", bytes)

    checkpoint = open_checkpoint(fetch("checkpoint"), Verifier.parse(info.vkey))
    start = simulation.state.head.position + 1
    entries = TiledLog(checkpoint, fetch).entries(start)
    for data in _tracked(entries, progress, "Reading the log", checkpoint.size - start):
        simulation.load(decode_entry(data))


def _tracked(
    items: Iterable[_T], progress: ProgressCallback, stage: str, total: int | None = None
) -> Iterator[_T]:
    """Pass the items on, and report their count at the start, now and then, and at the end."""
    done = 0
    progress(stage, done, total)
    for done, item in enumerate(items, 1):
        yield item
        if done % _ITEMS_PER_REPORT == 0:
            progress(stage, done, total)
    progress(stage, done, total)


def batches_of(events: Iterable[ParsedEvent]) -> Iterator[list[ParsedEvent]]:
    batch: list[ParsedEvent] = []
    size = 0
    for parsed in events:
        batch.append(parsed)
        size += len(msgspec.json.encode(parsed.event))
        if len(batch) == BATCH_EVENTS or size >= BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def submit(ledger: Ledger, batch: list[ParsedEvent]) -> list[Result]:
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
