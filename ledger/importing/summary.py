"""What an import did, or would do."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec import Struct

from ledger.importing.context import ParsedEvent
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.plan import PlannedEntry
from ledger.model.events import Event, Mode, PermissionGranted
from ledger.model.provenance import is_inferred
from ledger.wire.ledgers import Result

_LATE = {
    "record": "late: the ledger has a later event, so this one takes its place before that, in order of time",
    "enforce": "late: the ledger has a later change, so this one takes effect with that",
    None: "late: the ledger has a later event, and the counts are of the verdicts on arrival",
}


class ImportSummary(Struct):
    """An import's counts and warnings."""

    format: str
    dry_run: bool
    logged: int = 0
    applied: int = 0
    flagged: int = 0
    refused: int = 0
    late: int = 0
    repeated: int = 0
    warnings: list[str] = []
    unmended: int = 0  # Differences from a dump that no event can mend.
    named: int = 0  # Principals whose display names were set.

    @property
    def has_drift(self) -> bool:
        """Whether the ledger differed from the input."""
        return bool(self.logged or self.unmended)

    def add(
        self,
        parsed: ParsedEvent | PlannedEntry,
        result: Result,
        first_new: int,
        diagnostics: Diagnostics,
        mode: Mode | None,
    ) -> None:
        """Count one event's result. One from before the position `first_new` is that of an earlier run."""
        if result.position < first_new:
            self.repeated += 1
            return
        self.logged += 1
        setattr(self, result.outcome, getattr(self, result.outcome) + 1)
        if result.outcome == "refused":
            diagnostics.warn(f"refused ({result.reason})", parsed.location, detail=result.detail)
            if (
                result.reason == "not_found"
                and isinstance(parsed.event, PermissionGranted)
                and self.format == "csv"
            ):
                diagnostics.warn("--create-missing creates the resources that a sheet's grants name")
        for warning in result.warnings:
            if warning.code == "nothing_removed" and is_inferred(parsed.event):
                continue  # It was logged in case an older grant arrives, and is no slip in the input.
            diagnostics.warn(warning.code.replace("_", " "), parsed.location, detail=warning.text)
        if result.late:
            self.late += 1
            diagnostics.warn(_LATE[mode], parsed.location)

    def __str__(self) -> str:
        verb = "Would log" if self.dry_run else "Logged"
        outcomes = f"{self.applied:,} applied, {self.flagged:,} flagged, {self.refused:,} refused"
        named = (
            f" {'Would set' if self.dry_run else 'Set'} the names of {self.named:,}." if self.named else ""
        )
        return (
            f"{verb} {self.logged:,} event{'s' * (self.logged != 1)} from {self.format}: {outcomes}; "
            f"{self.late:,} late, {self.repeated:,} already logged.{named}"
        )


class ImportResult(NamedTuple):
    """An import's counts and warnings, and the events that it sent or, in a dry run, would send."""

    summary: ImportSummary
    events: Collection[Event]  # A list, unless there are very many.
