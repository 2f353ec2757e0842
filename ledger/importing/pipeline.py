"""An import's two passes: plan all of it against a copy of the ledger, then send it in batches."""

from collections.abc import Iterable, Iterator, Sequence

import msgspec
from msgspec import Struct
from rich.progress import Progress

from ledger.client import Ledger
from ledger.importing.context import ParsedEvent
from ledger.importing.detect import Input
from ledger.importing.diagnostics import BadInput, Diagnostics
from ledger.importing.dry_run import DryRun
from ledger.model.entries import decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, LedgerError, TooLarge
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.wire.ledgers import LedgerInfo, Result, result_of

BATCH_EVENTS = 2500  # Well under a request's limits, so that other writers wait little.
BATCH_BYTES = 8 * 2**20


class ImportSummary(Struct):
    format: str
    dry_run: bool
    logged: int = 0
    applied: int = 0
    flagged: int = 0
    refused: int = 0
    late: int = 0
    repeated: int = 0
    warnings: list[str] = []

    def add(self, found: ParsedEvent, result: Result, first_new: int, diagnostics: Diagnostics) -> None:
        """A result from before the position `first_new` is that of an earlier run."""
        if result.position < first_new:
            self.repeated += 1
            return
        self.logged += 1
        setattr(self, result.outcome, getattr(self, result.outcome) + 1)
        if result.outcome == "refused":
            diagnostics.warn(f"refused ({result.reason})", found.place, detail=result.detail)
        if result.late:
            self.late += 1
            diagnostics.warn(
                "late: the ledger has a later change, so this one takes effect with that", found.place
            )

    def __str__(self) -> str:
        verb = "Would log" if self.dry_run else "Logged"
        outcomes = f"{self.applied:,} applied, {self.flagged:,} flagged, {self.refused:,} refused"
        return (
            f"{verb} {self.logged:,} event{'s' * (self.logged != 1)} from {self.format}: {outcomes}; "
            f"{self.late:,} late, {self.repeated:,} already logged."
        )


def describe(remote: Ledger) -> LedgerInfo | None:
    """None for a token that may submit but not read."""
    try:
        return remote.info()
    except Forbidden:
        return None


def plan(
    remote: Ledger, info: LedgerInfo | None, source: Input, trial_run: DryRun, bar: Progress, exact: bool
) -> list[tuple[ParsedEvent, Result]]:
    """The events to send. With `exact`, or for a dump, each comes with the result that it should get."""
    events: Iterable[ParsedEvent] = source.events()
    needs_log = True
    if source.format.holds_events:
        events = list(events)
        # The service checks one request as a whole, ids too, so a small file is spared reading the log.
        needs_log = exact or any(found.was_refused for found in events) or len(list(_batches(events))) > 1
    elif info is not None and info.rules != source.format:
        raise Invalid(
            f"{info.name} has the {info.rules} rules, and this dump needs "
            f"`acl-ledger create NAME --rules {source.format} --mode record`",
            field="ledger",
        )
    if needs_log:
        _follow(remote, info or remote.info(), trial_run, bar)
    elif info is None:
        source.diagnostics.warn(
            "this token cannot read the ledger, so events logged earlier are counted as new"
        )
    played = bar.track(trial_run.play(events, source.diagnostics), description="Checking")
    return [(found, result_of(e)) for found, e in played]


def send(
    remote: Ledger, events: Sequence[ParsedEvent], bar: Progress
) -> Iterator[tuple[ParsedEvent, Result]]:
    task, sent = bar.add_task("Logging", total=len(events)), 0
    try:
        for batch in _batches(events):
            results = _submit(remote, batch)
            sent += len(batch)
            bar.update(task, completed=sent)
            for found, result in zip(batch, results, strict=True):
                if found.must_apply and result.outcome == "refused":
                    raise Conflict(f"{found.place}: the ledger changed during the import: {result.detail}")
                yield found, result
    except LedgerError as error:
        if not sent:
            raise
        done = f"{sent:,} of {len(events):,} events are logged. Run the same command again for the rest."
        raise LedgerError(f"{error}\n{done}") from None


def _follow(remote: Ledger, info: LedgerInfo, trial_run: DryRun, bar: Progress) -> None:
    def fetch(path: str) -> bytes:
        return remote.request("GET", f"log/{path}", bytes)

    checkpoint = open_checkpoint(fetch("checkpoint"), Verifier.parse(info.vkey))
    for data in bar.track(
        TiledLog(checkpoint, fetch).entries(), checkpoint.size, description="Reading the log"
    ):
        trial_run.follow(decode_entry(data))


def _batches(events: Iterable[ParsedEvent]) -> Iterator[list[ParsedEvent]]:
    batch: list[ParsedEvent] = []
    size = 0
    for found in events:
        batch.append(found)
        size += len(msgspec.json.encode(found.event))
        if len(batch) == BATCH_EVENTS or size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _submit(remote: Ledger, batch: list[ParsedEvent]) -> list[Result]:
    try:
        return remote.submit_batch([found.event for found in batch])
    except TooLarge:  # Recursive events can change more than one request may.
        if (half := len(batch) // 2) == 0:
            raise
        return _submit(remote, batch[:half]) + _submit(remote, batch[half:])
    except Invalid as error:
        if error.index is None:
            raise
        raise BadInput(batch[error.index].place, Invalid(error.cause, field=error.field)) from None
