"""The service's log, read into a dry run when an import turns out to need it."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from msgspec.structs import replace

from ledger.client import Ledger
from ledger.client.transport import backoff_delays
from ledger.disk.spill import SpillList
from ledger.disk.state_file import StateFile
from ledger.importing.context import ParsedEvent
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.dry_run import DryRun
from ledger.importing.progress import ProgressCallback, tracked
from ledger.importing.state_cache import StateCache
from ledger.model.entries import decode_entry
from ledger.model.errors import LedgerError, Unavailable
from ledger.model.state import State
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.note import Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.wire.history import Events
from ledger.wire.ledgers import LedgerInfo, Result

SHORT_LOG_ENTRIES = 10_000  # So few are read sooner than it is found out whether they are needed.
MAX_LISTED_REFUSALS = 1000
MAX_PENDING_SECONDS = 60
MIN_ENTRIES_TO_CACHE = 10_000  # Fewer new ones are read again sooner than the state is written.

_EVENT = b',"event":'  # From here on, an entry has the event and all that the rules made of it.


class RemoteLog:
    """A ledger's log, verified as it is read."""

    def __init__(self, ledger: Ledger, info: LedgerInfo, copy: DryRun, progress: ProgressCallback) -> None:
        self._ledger = ledger
        self._info = info
        self._copy = copy
        self._progress = progress
        self._kept: SpillList[bytes] = SpillList(bytes)
        self._cache: StateCache | None = None
        self._cached = 0  # How many entries the cached state stands for.
        self._as_read: tuple[Checkpoint, object] | None = None

    def use_cache(self, cache: StateCache) -> None:
        """Have `read` begin with a cached state. The copy must need nothing of the log but its state."""
        self._cache = cache

    def read(self) -> None:
        """Read the log into the copy, unless that has been done."""
        if self._copy.state.origin is not None:
            return
        log = self._open()
        if self._cache is not None and (state := self._cache.load(log)) is not None:
            self._copy.resume(state)
            self._cached = self._copy.loaded
        self._copy.load(map(decode_entry, self._entries(log, self._copy.loaded)))
        self._as_read = log.checkpoint, _dated_facts(self._copy.state)

    def catch_up(self) -> None:
        """Bring the copy up to the log's end."""
        self._copy.load(map(decode_entry, self._entries(self._open(), self._copy.state.head.position + 1)))

    def first_entries(self, count: int) -> Iterator[bytes]:
        """Yield the log's first entries. Few imports need them, so they are fetched again when one does."""
        if len(self._kept) < count:
            self._kept += self._entries(self._open(), len(self._kept))
        return self._kept.part(0, count)

    def update_cache(self, diagnostics: Diagnostics) -> None:
        """Keep a large copy's state for the next import, if the log has all that the copy planned."""
        state = self._copy.state
        file = state.top.below
        if self._cache is None or self._as_read is None or not isinstance(file, StateFile):
            return
        checkpoint, dated_facts = self._as_read
        if (
            state.head.position + 1 - self._cached < MIN_ENTRIES_TO_CACHE
            or _dated_facts(state) != dated_facts
        ):
            return
        try:
            if self._copy.planned:
                log = self._open()
                if not (log.extends(checkpoint) and self._confirm_plan(log)):
                    return
                checkpoint = log.checkpoint
            self._cache.save(state, file, checkpoint)
        except (LedgerError, OSError) as error:
            diagnostics.warn("the state could not be kept, so the next import is slower", detail=str(error))

    def _confirm_plan(self, log: TiledLog) -> bool:
        """Tell whether the log goes on just as the copy planned. If so, give the copy the log's times."""
        copy = self._copy
        if log.checkpoint.size <= copy.state.head.position:
            return False
        for planned, data in zip(copy.planned, self._entries(log, copy.loaded), strict=False):
            if not planned.must_apply or planned.data.partition(_EVENT)[2] != data.partition(_EVENT)[2]:
                return False
        last = decode_entry(data)
        head = replace(copy.state.head, recorded_at=last.recorded_at, effective_at=last.effective_at)
        copy.state.head = replace(head, latest=last.effective_at) if copy.state.is_recording else head
        return True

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

    def may_have_refused(self, rows: Iterable[ParsedEvent]) -> bool:
        """Whether the log may hold a refusal of one of these rows. It is asked without reading it all."""
        if self._info.size <= SHORT_LOG_ENTRIES:
            return True
        try:
            refusals = list(islice(self._ledger.events(outcome="refused"), MAX_LISTED_REFUSALS))
        except LedgerError:  # The history is a projection, which may be down while the log is not.
            return True
        ids = {parsed.event.id for parsed in rows}
        return len(refusals) == MAX_LISTED_REFUSALS or any(item.id in ids for item in refusals)

    def _open(self) -> TiledLog:
        checkpoint = open_checkpoint(self._fetch("checkpoint"), Verifier.parse(self._info.vkey))
        return TiledLog(checkpoint, self._fetch)

    def _entries(self, log: TiledLog, start: int) -> Iterator[bytes]:
        return tracked(log.entries(start), self._progress, "Reading the log", log.checkpoint.size - start)

    def _fetch(self, path: str) -> bytes:
        return self._ledger.request("GET", f"log/{path}", bytes)


def _dated_facts(state: State) -> object:
    """The parts of a state that hang on when entries were recorded, which no plan knows beforehand."""
    return state.head.disorder, dict(state.departures), dict(state.deadlines.ends)
