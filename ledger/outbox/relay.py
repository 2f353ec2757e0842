"""The relay: it carries one ledger's events from the outbox to the service.

An event leaves the outbox only after the ledger has acknowledged it, and is always sent with the same id.
So after a crash at any point it is sent again, and the ledger logs it once. Every request begins with
the oldest event that waits, so neither a second relay nor a request that arrives late can change the order.
"""

import asyncio
import logging
import time
from collections import Counter

import msgspec
from msgspec.structs import replace

from ledger.client import AsyncLedger
from ledger.client.transport import backoff_delays
from ledger.model.decoding import decode
from ledger.model.entries import MAX_ENTRY_BYTES
from ledger.model.errors import (
    Conflict,
    Forbidden,
    Invalid,
    LedgerError,
    Overloaded,
    Tampered,
    TooLarge,
    Unavailable,
)
from ledger.model.events import Event, subject_of, type_of
from ledger.model.names import quoted
from ledger.outbox.table import Outbox, WaitingEvent
from ledger.wire.ledgers import Result

logger = logging.getLogger(__name__)

BATCH_EVENTS = 250  # So many of the largest events fit in one request.
POLL_SECONDS = 0.2
REMINDER_SECONDS = 300

_event: msgspec.json.Decoder[Event] = msgspec.json.Decoder(Event)


class Relay:
    """Delivers one ledger's events. `counts` has how many it delivered, saw refused, and set aside."""

    def __init__(self, outbox: Outbox, ledger: AsyncLedger) -> None:
        self._outbox = outbox
        self._ledger = ledger
        self._is_checked = False
        self.counts = Counter(delivered=0, refused=0, set_aside=0)

    async def run(self) -> None:
        """Deliver until cancelled. An outage of either side is waited out, and any other fault is raised."""
        delays = backoff_delays()
        outage = None
        next_reminder = 0.0
        while True:
            try:
                was_busy = await self._deliver_batch()
                if time.monotonic() >= next_reminder:
                    await self.report_set_aside()
                    next_reminder = time.monotonic() + REMINDER_SECONDS
            except (Unavailable, Overloaded, Tampered) as error:
                if outage != str(error):
                    outage = str(error)
                    logger.warning("%s; trying again", outage)
                await asyncio.sleep(next(delays))
                continue
            if outage is not None:
                logger.info("delivering again")
                outage = None
                delays = backoff_delays()
            if not was_busy:
                await asyncio.sleep(POLL_SECONDS)

    async def drain(self) -> None:
        """Deliver until no event waits."""
        while await self._deliver_batch():
            pass

    async def report_set_aside(self) -> int:
        """Count the ledger's events that are set aside, by whichever relay, and log an error if any is."""
        backlogs = await self._outbox.backlogs()
        count = sum(each.set_aside for each in backlogs if each.ledger == self._ledger.name)
        if count:
            logger.error("the ledger lacks what is set aside (%d); see `acl-ledger outbox status`", count)
        return count

    async def _deliver_batch(self) -> bool:
        """Deliver the oldest events that wait, and tell whether there were any."""
        if not self._is_checked:
            await self._require_record_mode()
        rows = await self._outbox.take(self._ledger.name, BATCH_EVENTS)
        batch = []
        for row in rows:
            try:
                batch.append((row, _event_of(row)))
            except Invalid as error:
                await self._set_aside(row, error)
        await self._send(batch)
        return bool(rows)

    async def _require_record_mode(self) -> None:
        if (await self._ledger.info()).mode != "record":
            raise Conflict(
                f"{quoted(self._ledger.name)} is in enforce mode, and so could refuse a revoke that the "
                "application has made; create one with --mode record",
                field="ledger",
            )
        self._is_checked = True
        logger.info("relaying to the ledger %s", self._ledger.name)

    async def _send(self, batch: list[tuple[WaitingEvent, Event]]) -> None:
        """Send the events in order, less each one that the ledger will not take."""
        while batch:
            try:
                results = await self._ledger.submit_batch(event for _, event in batch)
            except TooLarge as error:
                if len(batch) == 1:
                    await self._set_aside(batch[0][0], error)
                else:
                    await self._send(batch[: len(batch) // 2])
                    await self._send(batch[len(batch) // 2 :])
                return
            except (Invalid, Forbidden) as error:
                if error.index is None:  # The fault is in the token or the address, and no event is to blame.
                    raise
                row, _ = batch.pop(error.index)
                await self._set_aside(row, error)
            else:
                for (_, event), result in zip(batch, results, strict=True):
                    self._count(event, result)
                await self._outbox.remove([row for row, _ in batch])
                return

    def _count(self, event: Event, result: Result) -> None:
        self.counts["delivered"] += 1
        if result.outcome == "refused":
            self.counts["refused"] += 1
            logger.warning(
                "%s on %s was logged as refused, so the ledger and the application may disagree: %s",
                type_of(event),
                quoted(subject_of(event)),
                result.detail or result.reason,
                extra={"fields": {"position": result.position}},
            )
        for warning in result.warnings:
            fields = {"position": result.position, "code": warning.code}
            logger.warning(
                "%s on %s: %s",
                type_of(event),
                quoted(subject_of(event)),
                warning.text,
                extra={"fields": fields},
            )

    async def _set_aside(self, row: WaitingEvent, error: LedgerError) -> None:
        why = error.cause if error.field is None else f"{error.field}: {error.cause}"
        await self._outbox.set_aside(row, why)
        self.counts["set_aside"] += 1
        logger.error("event %d is set aside: %s", row.number, why, extra={"fields": {"number": row.number}})


def parse_event(json: str) -> Event:
    """Read the JSON of one event, or raise `Invalid`."""
    event = decode(json.encode(errors="surrogateescape"), _event, "event")
    if (size := len(msgspec.json.encode(event))) > MAX_ENTRY_BYTES:
        raise Invalid(f"is {size:,} bytes long, and the limit is {MAX_ENTRY_BYTES:,}", field="event")
    return event


def _event_of(row: WaitingEvent) -> Event:
    event = parse_event(row.json)
    id = f"outbox:{row.id}" if event.id is None else event.id
    return replace(event, id=id, occurred_at=event.occurred_at or row.committed_at)
