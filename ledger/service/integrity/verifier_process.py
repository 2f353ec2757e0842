"""Verifying in a process of its own, at low priority, so that a replay holds up no request.

The node writes a job, which holds passwords, as one line of the process's standard input. The process
answers in lines too. It stops when that input ends, and the kernel ends it however the node dies.
"""

import asyncio
import logging
import os
import queue
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable

import msgspec
from msgspec import Struct

from ledger.model.errors import LedgerError, Unavailable
from ledger.proofs.note import Verifier
from ledger.service.integrity.verification import verify_ledger
from ledger.store import log
from ledger.store.database import Database
from ledger.store.inspection import open_known
from ledger.wire.verification import Progress, Verification
from projections.engine.compare import compare

logger = logging.getLogger(__name__)

NICENESS = 10  # Below the projector. At the very lowest, a busy node would keep its snapshot open for hours.
IDLE_SECONDS = 100.0  # After this long without a job, the process is ended.
LARGE_JOB_SECONDS = 2.0  # So it is after a job of this size, to give the replay's memory back.
_MAX_LOST_SECONDS = 60.0  # A process that dies cannot say what it took, and may mostly have waited.
_MAX_LINE_BYTES = 2**24


class Job(Struct, frozen=True, kw_only=True):
    """One ledger to verify, against the signed heads in `known`, or only to compare the projections of."""

    ledger: str
    vkey: str
    known: tuple[bytes | None, ...] = ()
    only_projections: bool = False


class _Order(Struct, frozen=True):
    database: str
    replica: str | None
    job: Job


class _Reply(Struct, omit_defaults=True):
    progress: Progress | None = None
    result: Verification | None = None
    error: str | None = None
    traceback: str | None = None
    seconds: float = 0.0


class VerifierProcess:
    """A process that does one job at a time. It is started when there is one to do."""

    def __init__(self, db: Database, replica: Database | None) -> None:
        self._urls = db.url, None if replica is None else replica.url
        self._lock = asyncio.Lock()  # A replay holds a copy of the ledger's state.
        self._child: subprocess.Popen[bytes] | None = None
        self._replies = asyncio.StreamReader()
        self._pipe: asyncio.ReadTransport | None = None
        self._idle: asyncio.TimerHandle | None = None
        self.last_seconds = 0.0  # The processor time that the last job took, whether or not it failed.

    async def run(self, job: Job, report: Callable[[Progress], object] = lambda _: None) -> Verification:
        """Have a job done. Raises `Unavailable` if it cannot be. Cancelling this ends the process."""
        async with self._lock:
            if self._idle is not None:
                self._idle.cancel()
            began = time.monotonic()
            try:
                reply = await self._exchange(job, report)
            except BaseException as error:
                self.close()
                self.last_seconds = min(time.monotonic() - began, _MAX_LOST_SECONDS)
                if isinstance(error, OSError | EOFError):
                    raise Unavailable(f"the verifier's process failed: {error}") from error
                raise
            self.last_seconds = reply.seconds
            if reply.seconds > LARGE_JOB_SECONDS:
                self.close()
            else:
                self._idle = asyncio.get_running_loop().call_later(IDLE_SECONDS, self.close)
        if reply.traceback is not None:
            logger.error("verifying ledger %s failed\n%s", job.ledger, reply.traceback)
        if reply.result is None:
            raise Unavailable(reply.error or "the service failed; its log has the cause")
        return reply.result

    def close(self) -> None:
        """End the process, if there is one. It only reads, so it needs no time to finish."""
        if self._idle is not None:
            self._idle.cancel()
        if self._pipe is not None:
            self._pipe.close()
        if self._child is not None and self._child.stdin is not None:
            self._child.kill()
            self._child.stdin.close()
            threading.Thread(target=self._child.wait).start()  # Freeing gigabytes takes a moment.
        self._child = self._pipe = self._idle = None

    async def _exchange(self, job: Job, report: Callable[[Progress], object]) -> _Reply:
        if self._child is None or self._child.poll() is not None:
            self.close()
            await self._start()
        assert self._child is not None
        assert self._child.stdin is not None
        self._child.stdin.write(msgspec.json.encode(_Order(*self._urls, job)) + b"\n")
        while (line := await self._replies.readline()).endswith(b"\n"):
            reply = msgspec.json.decode(line, type=_Reply)
            if reply.progress is None:
                return reply
            report(reply.progress)
        raise EOFError("it ended before its result")

    async def _start(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env={key: value for key, value in os.environ.items() if not key.startswith("ACL_LEDGER_")},
            process_group=0,  # Ctrl-C reaches only the node. A new session would escape its niceness.
        )
        os.setpriority(os.PRIO_PROCESS, self._child.pid, os.getpriority(os.PRIO_PROCESS, 0) + NICENESS)
        self._replies = asyncio.StreamReader(_MAX_LINE_BYTES)
        protocol = asyncio.StreamReaderProtocol(self._replies)
        self._pipe, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: protocol, self._child.stdout
        )


# In the process


async def _serve() -> None:
    orders = queue.SimpleQueue[_Order]()
    threading.Thread(target=_take_orders, args=[orders], daemon=True).start()
    databases: dict[str, Database] = {}
    while True:
        order = await asyncio.to_thread(orders.get)
        began = time.process_time()
        try:
            db = databases.setdefault(order.database, Database(order.database))
            replica = None
            if order.replica is not None:
                replica = databases.setdefault(order.replica, Database(order.replica, writable=False))
            reply = _Reply(result=await _do(order.job, db, replica))
        except LedgerError as error:
            reply = _Reply(error=str(error))
        except Exception:
            reply = _Reply(traceback=traceback.format_exc())
        reply.seconds = time.process_time() - began
        _send(reply)


async def _do(job: Job, db: Database, replica: Database | None) -> Verification:
    await log.confirm_primary(db)  # A deposed one lacks entries, which would look like damage.
    verifier = Verifier.parse(job.vkey)
    if job.only_projections:
        coverage = await compare(db, job.ledger, verifier, replica=replica)
        return Verification(job.ledger, job.vkey, None, [], [], coverage.compared, coverage.not_compared)
    known = open_known(verifier, *job.known)
    return await verify_ledger(
        db, job.ledger, verifier, known, lambda progress: _send(_Reply(progress)), replica=replica
    )


def _take_orders(orders: queue.SimpleQueue[_Order]) -> None:
    try:
        for line in sys.stdin.buffer:
            orders.put(msgspec.json.decode(line, type=_Order))
    finally:
        os._exit(0)


def _send(reply: _Reply) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(reply) + b"\n")
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    asyncio.run(_serve())
