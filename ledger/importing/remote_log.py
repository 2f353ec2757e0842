"""The service's log, read into a dry run when an import turns out to need it."""

import time
from collections.abc import Iterator, Sequence
from itertools import islice

from ledger.client import Ledger
from ledger.client.transport import backoff_delays
from ledger.importing.context import ParsedEvent
from ledger.importing.dry_run import DryRun
from ledger.importing.progress import ProgressCallback, tracked
from ledger.model.entries import decode_entry
from ledger.model.errors import LedgerError, Unavailable
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.wire.history import Events
from ledger.wire.ledgers import LedgerInfo, Result

SHORT_LOG_ENTRIES = 10_000  # So few are read sooner than it is found out whether they are needed.
MAX_LISTED_REFUSALS = 1000
MAX_PENDING_SECONDS = 60


class RemoteLog:
    """A ledger's log, verified as it is read."""

    def __init__(self, ledger: Ledger, info: LedgerInfo, copy: DryRun, progress: ProgressCallback) -> None:
        self._ledger = ledger
        self._info = info
        self._copy = copy
        self._progress = progress
        self._kept: list[bytes] = []

    def read(self) -> None:
        """Read the log into the copy, unless that has been done."""
        if self._copy.state.origin is None:
            self.catch_up()

    def catch_up(self) -> None:
        """Bring the copy up to the log's end."""
        for data in self._entries(self._copy.state.head.position + 1):
            self._copy.load(decode_entry(data))

    def first_entries(self, count: int) -> list[bytes]:
        """Return the log's first entries. Few imports need them, so they are fetched again when one does."""
        if len(self._kept) < count:
            self._kept += self._entries(len(self._kept))
        return self._kept[:count]

    def wait_until_settled(self) -> None:
        """Wait while late entries have yet to be worked into the present. Raises `Unavailable` in the end."""
        deadline = time.monotonic() + MAX_PENDING_SECONDS
        delays = backoff_delays()
        while self._info.mode == "record" and self._ledger.info().pending:
            if time.monotonic() >= deadline:
                raise Unavailable(f"{self._info.name} is still working in late events; try again later")
            self._progress("Waiting for late events", 0, None)
            time.sleep(next(delays))

    def restated(self, first: int, last: int) -> dict[int, Result]:
        """Ask for the results, between two positions, that the order of time has changed."""
        self.wait_until_settled()
        changed = {}
        query = {"after": first - 1, "before": last + 1, "restate": True, "limit": 1000}
        for page in self._ledger.pages("events", Events, query):
            if page.pending:
                raise Unavailable(f"{self._info.name} is still working in late events")
            for item in page.events:
                if (verdict := item.restated) is not None:
                    changed[item.position] = Result(
                        item.position, verdict.outcome, verdict.reason, verdict.detail, item.late
                    )
        return changed

    def may_have_refused(self, rows: Sequence[ParsedEvent]) -> bool:
        """Whether the log may hold a refusal of one of these rows. It is asked without reading it all."""
        if self._info.size <= SHORT_LOG_ENTRIES:
            return True
        try:
            refusals = list(islice(self._ledger.events(outcome="refused"), MAX_LISTED_REFUSALS))
        except LedgerError:  # The history is a projection, which may be down while the log is not.
            return True
        ids = {parsed.event.id for parsed in rows}
        return len(refusals) == MAX_LISTED_REFUSALS or any(item.id in ids for item in refusals)

    def _entries(self, start: int) -> Iterator[bytes]:
        checkpoint = open_checkpoint(self._fetch("checkpoint"), Verifier.parse(self._info.vkey))
        entries = TiledLog(checkpoint, self._fetch).entries(start)
        return tracked(entries, self._progress, "Reading the log", checkpoint.size - start)

    def _fetch(self, path: str) -> bytes:
        return self._ledger.request("GET", f"log/{path}", bytes)
