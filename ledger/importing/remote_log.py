"""The service's log, read into a dry run when an import turns out to need it."""

from collections.abc import Iterator, Sequence
from itertools import islice

from ledger.client import Ledger
from ledger.importing.context import ParsedEvent
from ledger.importing.dry_run import DryRun
from ledger.importing.progress import ProgressCallback, tracked
from ledger.model.entries import decode_entry
from ledger.model.errors import LedgerError
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.wire.ledgers import LedgerInfo

SHORT_LOG_ENTRIES = 10_000  # So few are read sooner than it is found out whether they are needed.
MAX_LISTED_REFUSALS = 1000


class RemoteLog:
    """A ledger's log, verified as it is read."""

    def __init__(self, ledger: Ledger, info: LedgerInfo, copy: DryRun, progress: ProgressCallback) -> None:
        self._ledger = ledger
        self._info = info
        self._copy = copy
        self._progress = progress

    def read(self) -> None:
        """Read the log into the copy, unless that has been done."""
        if self._copy.state.origin is None:
            self.catch_up()

    def catch_up(self) -> None:
        """Bring the copy up to the log's end."""
        for data in self._entries(self._copy.state.head.position + 1):
            self._copy.load(decode_entry(data))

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
