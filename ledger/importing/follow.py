"""Importing from a pipe that stays open.

Each line is imported as a file of its own would be, so every format that has one JSON value on a line can
be followed, and what is logged does not depend on how the lines were bunched as they arrived.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from typing import TypeVar

from ledger.client import Ledger
from ledger.client.transport import backoff_delays
from ledger.importing import pipeline
from ledger.importing.context import ParsedEvent
from ledger.importing.detect import ImportSource
from ledger.importing.diagnostics import Diagnostics, located
from ledger.importing.dry_run import DryRun
from ledger.importing.input.pipes import Line
from ledger.importing.options import DateOrder, Format
from ledger.importing.progress import unreported
from ledger.importing.remote_log import RemoteLog
from ledger.importing.summary import ImportResult, ImportSummary
from ledger.model.errors import Conflict, Invalid, Overloaded, TooLarge, Unavailable
from ledger.model.events import Event
from ledger.rules import rule_set
from ledger.wire.ledgers import Result, result_of

QUIET_SECONDS = 60  # Lines that log nothing are reported no more often than this.

_T = TypeVar("_T")
_Planned = list[tuple[ParsedEvent, Result]]


class FeedFollower:
    """Logs lines as they arrive. A bad one is set aside, and holds up none of those behind it.

    `report` is given what was logged since it was last called, and `alert` each fault as it is met.
    """

    def __init__(
        self,
        ledger: Ledger,
        report: Callable[[ImportResult], object],
        alert: Callable[[str], object],
        *,
        format: Format | None = None,
        dry_run: bool = False,
        timezone: tzinfo = UTC,
        date_order: DateOrder | None = None,
        names: bool = True,
    ) -> None:
        self.set_aside = 0
        self._ledger = ledger
        self._report = report
        self._alert = alert
        self._format = format
        self._dry_run = dry_run
        self._sets_names = names
        self._info = info = pipeline.info_if_readable(ledger)
        self._copy = DryRun(rule_set(info.rules, info.rights), info.mode) if info else DryRun()
        self._context = self._copy.context(
            zone=timezone, date_order=date_order, dry_run=dry_run, occurrences=Counter()
        )
        self._first_new = 0
        self._begin_report(format or Format.JSON)

    def run(self, batches: Iterable[Sequence[Line]]) -> None:
        """Import every batch of lines, until there are no more."""
        self._catch_up()
        for lines in batches:
            if not self._dry_run:
                self._catch_up()
            with self._copy.trial(keep=self._dry_run):
                planned = [each for line in lines if (each := self._plan(line))]
            self._log(planned)
            if self._sets_names:
                context = self._context
                named = context.people.send(self._ledger, context.diagnostics, dry_run=self._dry_run)
                self._result.summary.named += named
            if self._result.events or time.monotonic() > self._report_by:
                self._end_report()
        self._end_report()

    def _catch_up(self) -> None:
        """Bring the copy up to the end of the log, which others may write to as well."""
        if (info := self._info) is not None:
            self._patiently(RemoteLog(self._ledger, info, self._copy, unreported).catch_up)
            self._first_new = self._copy.state.head.position + 1

    def _plan(self, line: Line) -> _Planned:
        """Check one line, and return its events. If any of them is bad, it has none."""
        context = self._context
        try:
            source = ImportSource(line.location.file, [line.as_file()], self._format, context)
        except Invalid as error:
            return self._set_aside(error)
        if not source.format.holds_events:
            pipeline.check_rules(self._info or self._ledger.info(), source)
        try:
            with self._copy.trial(keep=True):
                checked = list(self._copy.simulate(source.events(), context.diagnostics))
        except Invalid as error:
            context.diagnostics.forget_faults()
            return self._set_aside(error)
        self._result.summary.format = source.format
        return [(parsed, result_of(entry)) for parsed, entry in checked]

    def _log(self, planned: list[_Planned]) -> None:
        """Send the events of several lines. If the service objects, find the line by halves."""
        events = [parsed for line in planned for parsed, _ in line]
        if not events:
            return
        try:
            results = (
                [result for line in planned for _, result in line] if self._dry_run else self._send(events)
            )
        except (Invalid, Conflict, TooLarge) as error:
            if half := len(planned) // 2:
                self._log(planned[:half])
                self._log(planned[half:])
            else:
                self._set_aside(error if isinstance(error, Invalid) else f"{events[0].location}: {error}")
            return
        for parsed, result in zip(events, results, strict=True):
            self._result.summary.add(parsed, result, self._first_new, self._context.diagnostics, None)
            self._events.append(parsed.event)

    def _send(self, events: list[ParsedEvent]) -> list[Result]:
        def send() -> list[Result]:
            with located(events[0].location):
                batches = pipeline.batches_of(events)
                return [result for batch in batches for result in pipeline.submit(self._ledger, batch)]

        return self._patiently(send)

    def _patiently(self, work: Callable[[], _T]) -> _T:
        """Wait out a service that is down. Every event has an id, so sending it again does no harm."""
        delays = backoff_delays()
        while True:
            try:
                return work()
            except (Unavailable, Overloaded) as error:
                self._alert(f"waiting for the service: {error}")
            time.sleep(next(delays))

    def _set_aside(self, error: object) -> _Planned:
        self.set_aside += 1
        self._alert(f"set aside {error}")
        return []

    def _begin_report(self, format: str) -> None:
        self._events: list[Event] = []
        self._result = ImportResult(ImportSummary(format, self._dry_run), self._events)
        self._context = replace(self._context, diagnostics=Diagnostics())
        self._copy.repeats = 0
        self._report_by = time.monotonic() + QUIET_SECONDS

    def _end_report(self) -> None:
        summary = self._result.summary
        summary.repeated += self._copy.repeats
        summary.warnings = self._context.diagnostics.warnings()
        if summary.logged or summary.repeated or summary.warnings:
            self._report(self._result)
        self._begin_report(summary.format)
