"""When each ledger's projections were last compared with the log.

One worker keeps the record, in a file. So the others can tell of it, and a restart does not begin anew.
"""

import asyncio
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import msgspec
from msgspec import Struct

from ledger.model.points import BEFORE_ALL
from ledger.store.files import replace_durably


class LastComparison(Struct, frozen=True, array_like=True):
    """At `time`, all of a ledger's built-in projections matched its first `size` entries, which may be 0."""

    time: datetime
    size: int
    cursors: dict[int, int]  # The size of each build that was compared, by its id.


class ComparisonRecord:
    """The last comparison of each ledger."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._last: dict[str, LastComparison] = {}
        self._read_at: int | None = None  # The file's time.
        self._is_saved = True
        self.is_kept_here = False
        self._read()

    def get(self, ledger: str) -> LastComparison | None:
        """Return a ledger's last comparison, if that found its projections sound."""
        if not self.is_kept_here:
            self._read()
        last = self._last.get(ledger)
        return last if last is not None and last.size > 0 else None

    def time_of(self, ledger: str) -> datetime:
        return self._last[ledger].time if ledger in self._last else BEFORE_ALL

    def has_changed(self, ledger: str, cursors: dict[int, int]) -> bool:
        """Tell whether these builds are not as they were last compared. Of other builds, forget that."""
        last = self._last.get(ledger)
        if last is not None and last.cursors.keys() != cursors.keys():
            del self._last[ledger]
            self._is_saved = False
        return cursors != ({} if last is None else last.cursors)

    def put(self, ledger: str, last: LastComparison) -> None:
        self._last[ledger] = last
        self._is_saved = False

    async def save(self) -> None:
        if not self._is_saved:
            self._is_saved = True
            await asyncio.to_thread(replace_durably, self._path, msgspec.json.encode(self._last))

    def _read(self) -> None:
        with suppress(OSError, msgspec.DecodeError):  # Without the record, all is compared again.
            if (written_at := self._path.stat().st_mtime_ns) != self._read_at:
                self._read_at = written_at
                self._last = msgspec.json.decode(self._path.read_bytes(), type=dict[str, LastComparison])
