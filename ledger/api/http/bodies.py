"""Reading a request's body, within limits on its size, its time, and all bodies together."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ledger.model.errors import LedgerError, Overloaded, TooLarge

MAX_BODY_BYTES = 16 * 1024 * 1024  # After decompression too.
MAX_HELD_BYTES = 64 * 1024 * 1024  # Of all the requests that a worker has not yet answered.
MAX_HELD_BYTES_A_LEDGER = MAX_HELD_BYTES - MAX_BODY_BYTES  # So that one that is stuck leaves room.
SMALL_BODY_BYTES = 16 * 1024  # Never refused for others' sake, so large batches cannot lock out a revoke.
BODY_TIMEOUT_SECONDS = 60


class BrokenBody(LedgerError):
    status = 400


class SlowBody(LedgerError):
    status = 408


@dataclass(slots=True)
class Budget:
    """The bytes of request bodies that a worker holds.

    Bytes count as they arrive, so that announcing a large body and sending none of it costs nothing.
    """

    held_bytes: int = 0
    by_ledger: Counter[str] = field(default_factory=Counter)

    def add(self, ledger: str, size: int) -> None:
        self.held_bytes += size
        self.by_ledger[ledger] += size
        if not self.by_ledger[ledger]:
            del self.by_ledger[ledger]


BUDGET = web.AppKey("budget", Budget)


async def read_body(request: web.Request) -> bytes:
    """Read a request's body, which counts against the budget until the request has been answered."""
    declared = request.content_length
    if declared is not None and declared > MAX_BODY_BYTES:
        raise _too_large()
    try:
        if request.content.is_eof() and request.content.total_bytes <= SMALL_BODY_BYTES:
            return await request.content.readany()
        async with asyncio.timeout(BODY_TIMEOUT_SECONDS):
            return await _read_counting(request, request.app[BUDGET])
    except TimeoutError:
        raise SlowBody(f"did not arrive within {BODY_TIMEOUT_SECONDS} seconds", field="body") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise BrokenBody("is cut off, or not in the encoding that its headers state", field="body") from None


async def _read_counting(request: web.Request, budget: Budget) -> bytes:
    ledger = request.match_info.get("ledger", "")
    chunks = []
    size = 0
    try:
        async for chunk in request.content.iter_any():
            chunks.append(chunk)
            size += len(chunk)
            budget.add(ledger, len(chunk))
            if size > MAX_BODY_BYTES:
                raise _too_large()
            if size > SMALL_BODY_BYTES and budget.held_bytes > MAX_HELD_BYTES:
                cause = f"the service is holding {MAX_HELD_BYTES:,} bytes of requests already"
                raise Overloaded(cause, field="body")
            if size > SMALL_BODY_BYTES and budget.by_ledger[ledger] > MAX_HELD_BYTES_A_LEDGER:
                cause = f"the service is holding {MAX_HELD_BYTES_A_LEDGER:,} bytes for this ledger already"
                raise Overloaded(cause, field="body")
    except BaseException:
        budget.add(ledger, -size)
        chunks.clear()  # The traceback would keep them.
        raise
    task = asyncio.current_task()  # aiohttp gives each request a task of its own.
    assert task is not None
    task.add_done_callback(lambda _: budget.add(ledger, -size))
    return b"".join(chunks)


def _too_large() -> TooLarge:
    return TooLarge(f"is over the limit of {MAX_BODY_BYTES:,} bytes", field="body")
