"""What a worker counts, and how the workers of one node read each other's counts.

Counting is plain arithmetic, because it is on the way of every check. Each worker publishes its
counts in a nameless file of its own, which all the workers have open.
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
    """One worker's request counts, and its way to read those of the others.

    `metrics_files` has a file descriptor for each worker, or none if this worker is alone.
    """

    def __init__(self, worker: int = 0, metrics_files: Sequence[int] = ()) -> None:
        self.worker = worker
        self.metrics_files = metrics_files
        self.routes: dict[web.AbstractRoute | None, RouteCounts] = {None: RouteCounts("", "unknown")}

    def counts_of(self, route: web.AbstractRoute) -> RouteCounts:
        """Return the counts of a route.

        Labels come from the route, never from the request, which might hold a name or a secret.
        """
        if (counts := self.routes.get(route)) is not None:
            return counts
        if route.resource is None:
            return self.routes[None]
        return self.routes.setdefault(route, RouteCounts(route.method, route.resource.canonical))

    def publish(self, counts: WorkerCounts) -> None:
        """Write this worker's counts where the others can read them."""
        file = self.metrics_files[self.worker]
        data = msgspec.json.encode(counts)
        fcntl.lockf(file, fcntl.LOCK_EX)
        with suppress(OSError):  # On a full disk the figures stand still, and the worker goes on.
            os.pwrite(file, data, 0)
            os.ftruncate(file, len(data))
        fcntl.lockf(file, fcntl.LOCK_UN)

    def gather(self, own: WorkerCounts) -> dict[int, WorkerCounts]:
        """Collect each worker's counts.

        Ours are published first, so that no later scrape finds them lower.
        """
        found = {}
        if self.metrics_files:
            self.publish(own)
        for worker, file in enumerate(self.metrics_files):
            fcntl.lockf(file, fcntl.LOCK_SH)
            with suppress(OSError, msgspec.DecodeError):  # A worker that is starting has published nothing.
                data = os.pread(file, os.fstat(file).st_size, 0)
                found[worker] = msgspec.json.decode(data, type=WorkerCounts)
            fcntl.lockf(file, fcntl.LOCK_UN)
        return found | {self.worker: own}


METER = web.AppKey("meter", Meter)
