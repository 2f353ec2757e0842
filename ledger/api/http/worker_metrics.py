"""What a worker counts, and how the workers of one node read each other's counts.

Counting is plain arithmetic, because it is on the way of every check. Each worker posts its counts
to a board, a nameless file that all the workers have open.
"""

import fcntl
import os
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from aiohttp import web
from msgspec import Struct, field

BUCKET_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)


class RouteCounts(Struct):
    method: str
    route: str
    statuses: dict[int, int] = {}
    buckets: list[int] = field(default_factory=lambda: [0] * (len(BUCKET_SECONDS) + 1))
    seconds: float = 0.0

    def count(self, status: int, seconds: float) -> None:
        self.statuses[status] = self.statuses.get(status, 0) + 1
        self.buckets[bisect_left(BUCKET_SECONDS, seconds)] += 1
        self.seconds += seconds


class WorkerCounts(Struct):
    routes: list[RouteCounts]
    appends: dict[str, int]
    waiting_events: int
    held_body_bytes: int


class Meter:
    """`boards` has a file descriptor for each worker, or none if this worker is alone."""

    def __init__(self, worker: int = 0, boards: Sequence[int] = ()) -> None:
        self.worker = worker
        self.boards = boards
        self.routes: dict[web.AbstractRoute | None, RouteCounts] = {None: RouteCounts("", "unknown")}

    def counts_of(self, route: web.AbstractRoute) -> RouteCounts:
        """Labels come from the route, never from the request, which might hold a name or a secret."""
        if (counts := self.routes.get(route)) is not None:
            return counts
        if route.resource is None:
            return self.routes[None]
        return self.routes.setdefault(route, RouteCounts(route.method, route.resource.canonical))

    def post(self, counts: WorkerCounts) -> None:
        board, data = self.boards[self.worker], msgspec.json.encode(counts)
        fcntl.lockf(board, fcntl.LOCK_EX)
        with suppress(OSError):  # On a full disk the figures stand still, and the worker goes on.
            os.pwrite(board, data, 0)
            os.ftruncate(board, len(data))
        fcntl.lockf(board, fcntl.LOCK_UN)

    def gather(self, own: WorkerCounts) -> dict[int, WorkerCounts]:
        """Each worker's counts. Ours are posted first, so that no later scrape finds them lower."""
        found = {}
        if self.boards:
            self.post(own)
        for worker, board in enumerate(self.boards):
            fcntl.lockf(board, fcntl.LOCK_SH)
            with suppress(OSError, msgspec.DecodeError):  # A worker that is starting has posted nothing.
                found[worker] = msgspec.json.decode(
                    os.pread(board, os.fstat(board).st_size, 0), type=WorkerCounts
                )
            fcntl.lockf(board, fcntl.LOCK_UN)
        return found | {self.worker: own}


METER = web.AppKey("meter", Meter)
