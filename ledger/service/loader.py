"""Keeping all of a node's ledgers up with the log, whether or not anyone asks about them."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from ledger.model.errors import LedgerError
from ledger.service.integrity.roll_call import RollCall
from ledger.service.live_ledger import LiveLedger
from ledger.store import heads
from ledger.store.database import Database

SHORT_LOGS_AT_ONCE = 100
PATIENCE_SECONDS = 0.1  # After this long, the next ledger is followed beside one that is still catching up.
MAX_STRAGGLERS = 2  # Each holds one of the connections that fresh reads use.


class Loader:
    """Finds the ledgers that are behind, and has them refreshed. A damaged one halts, and the rest go on."""

    def __init__(
        self,
        db: Database,
        roll_call: RollCall,
        system: LiveLedger,
        ledgers: Callable[..., list[LiveLedger]],
        refresh: Callable[[LiveLedger], asyncio.Future[None]],
    ) -> None:
        self._db = db
        self._roll_call = roll_call
        self._system = system
        self._ledgers = ledgers
        self._refresh = refresh
        self._commits = heads.Commits()
        self._refreshing: dict[LiveLedger, asyncio.Future[None]] = {}

    async def load(self, is_wanted: Callable[[str], bool] = bool) -> None:
        """Return once the system ledger, and each ledger with a wanted name, has caught up."""
        for ledger in await self._behind([self._system]):
            await self._finish(ledger, self._refresh(ledger))
        wanted = [each for each in self._ledgers() if is_wanted(each.name)]
        await self._load_short([each.name for each in wanted if not each.size and each.halted is None])
        for ledger in await self._behind(wanted):
            await self._finish(ledger, self._refresh(ledger))

    async def follow(self) -> None:
        """As `load`, but one long catching up holds up no other. Call it several times a second."""
        async with self._db.connection() as connection:
            has_news = await self._commits.has_news(connection)
        if not (has_news or self._refreshing or self._ledgers(_is_loading)):
            return
        try:
            await self._reap()
            for ledger in await self._behind(self._ledgers()):
                if ledger not in self._refreshing:
                    self._refreshing[ledger] = self._refresh(ledger)
                    await asyncio.wait([self._refreshing[ledger]], timeout=PATIENCE_SECONDS)
                    if len(self._refreshing) > MAX_STRAGGLERS:
                        await asyncio.wait(self._refreshing.values(), return_when=asyncio.FIRST_COMPLETED)
                    await self._reap()
        except BaseException:
            self._commits.forget()
            raise

    def close(self) -> None:
        for refreshed in self._refreshing.values():
            refreshed.cancel()

    async def _reap(self) -> None:
        for ledger in [each for each, refreshed in self._refreshing.items() if refreshed.done()]:
            self._commits.forget()  # It was passed over meanwhile, and may be behind again.
            await self._finish(ledger, self._refreshing.pop(ledger))

    async def _finish(self, ledger: LiveLedger, refreshed: asyncio.Future[None]) -> None:
        try:
            await refreshed
        except LedgerError:
            if ledger.halted is None and self._system.halted is None:
                raise

    async def _behind(self, ledgers: Sequence[LiveLedger]) -> list[LiveLedger]:
        digests = {each.name: heads.digest_of(each.tip.checkpoint) for each in ledgers}
        async with self._db.connection() as connection:
            moved = await heads.read_moved(connection, digests)
        return [each for each in ledgers if each.halted is None and (each.name in moved or not each.is_sound)]

    async def _load_short(self, names: list[str]) -> None:
        """Spare each short log the queries of its own. Whatever fails here fails again there, and is told."""
        ledgers = {each.name: each for each in self._ledgers()} if names else {}
        for start in range(0, len(names) if self._system.is_sound else 0, SHORT_LOGS_AT_ONCE):
            async with self._db.connection() as connection:
                logs = await heads.read_short_logs(connection, names[start : start + SHORT_LOGS_AT_ONCE])
            for short in logs:
                with suppress(LedgerError):
                    self._roll_call.require(short.server)
                    ledgers[short.ledger].load_whole(short)


def _is_loading(ledger: LiveLedger) -> bool:
    return ledger.halted is None and not ledger.is_sound
