"""GET /metrics, for Prometheus. docs/reference/monitoring.md describes each series."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import accumulate, chain

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ledger.api.http.bodies import BUDGET
from ledger.api.http.request_context import SERVICE
from ledger.api.http.responses import HEADERS
from ledger.api.http.worker_metrics import BUCKET_SECONDS, METER, WorkerCounts
from ledger.api.routes.health import PROJECTIONS, ProjectionStatuses, may_know_names
from ledger.model.errors import LedgerError
from ledger.service.service import Service
from ledger.turns import in_turns, paced
from ledger.wire.history import ProjectionStatus
from projections.engine.builds import BUILT_IN_VERSIONS

PUBLISH_SECONDS = 1.0
DATABASE_SECONDS = 3.0  # The other series matter most just when the database does not answer.

_HEADERS = {**HEADERS, "Content-Type": "text/plain; version=0.0.4; charset=utf-8"}


async def scrape(request: web.Request) -> web.Response:
    app = request.app
    projections = None
    with suppress(LedgerError, TimeoutError):
        projections = await asyncio.wait_for(app[PROJECTIONS].read(), DATABASE_SECONDS)
    families = chain(
        _worker_metrics(app[METER].gather(_own_counts(app))),
        _node_metrics(app[SERVICE], database_up=projections is not None),
        _ledger_metrics(app[SERVICE], projections or [], named=may_know_names(request)),
        () if projections is None else _database_metrics(app[PROJECTIONS]),
    )
    parts = (generate_latest(_FixedCollector([family])) for family in paced(families, 1))
    return web.Response(body=await in_turns(lambda: b"".join(parts)), headers=_HEADERS)


async def keep_posting(app: web.Application) -> None:
    """Publish this worker's counts for the others, again and again. A lone worker returns at once."""
    while app[METER].metrics_files:
        app[METER].publish(_own_counts(app))
        await asyncio.sleep(PUBLISH_SECONDS)


class _FixedCollector(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


def _own_counts(app: web.Application) -> WorkerCounts:
    service = app[SERVICE]
    routes = list(app[METER].routes.values())
    return WorkerCounts(routes, dict(service.appends), service.waiting_events, app[BUDGET].held_bytes)


def _worker_metrics(workers: dict[int, WorkerCounts]) -> list[Metric]:
    """Make a series for each worker. A sum would fall when one restarts, which reads as a reset of all."""
    by_route = ["worker", "method", "route"]
    requests = CounterMetricFamily("acl_ledger_requests", "Requests answered.", labels=[*by_route, "status"])
    latency = HistogramMetricFamily("acl_ledger_request_seconds", "Time to answer.", labels=by_route)
    appends = CounterMetricFamily("acl_ledger_appends", "Events acknowledged.", labels=["worker", "outcome"])
    waiting = GaugeMetricFamily("acl_ledger_waiting_events", "Events queued.", labels=["worker"])
    held = GaugeMetricFamily("acl_ledger_held_body_bytes", "Large bodies in memory.", labels=["worker"])
    bounds = [*map(str, BUCKET_SECONDS), "+Inf"]
    for number, counts in workers.items():
        worker = str(number)
        for each in counts.routes:
            labels = [worker, each.method, each.route]
            latency.add_metric(labels, list(zip(bounds, accumulate(each.buckets), strict=True)), each.seconds)
            for status, count in each.statuses.items():
                requests.add_metric([*labels, str(status)], count)
        for outcome, count in counts.appends.items():
            appends.add_metric([worker, outcome], count)
        waiting.add_metric([worker], counts.waiting_events)
        held.add_metric([worker], counts.held_body_bytes)
    return [requests, latency, appends, waiting, held]


def _node_metrics(service: Service, *, database_up: bool) -> Iterator[Metric]:
    guards = service.background_verifier.guards
    yield GaugeMetricFamily("acl_ledger_database_up", "Whether the database answers.", database_up)
    yield GaugeMetricFamily(
        "acl_ledger_awaited_nodes", "Nodes yet to answer.", len(service.roll_call.awaited)
    )
    yield GaugeMetricFamily("acl_ledger_broken_guards", "Guards that were changed.", len(guards.broken))
    yield GaugeMetricFamily("acl_ledger_missing_guards", "Guards never installed.", len(guards.missing))


def _database_metrics(status: ProjectionStatuses) -> Iterator[Metric]:
    yield GaugeMetricFamily("acl_ledger_projector_up", "Whether any projector works.", status.has_projector)
    if status.clock is not None:
        text = "How far this node's clock is ahead of the database's."
        yield GaugeMetricFamily("acl_ledger_clock_skew_seconds", text, status.clock.skew_seconds())


def _timestamp(time: datetime | None) -> float:
    return 0 if time is None else time.timestamp()


def _ledger_metrics(
    service: Service, projections: list[ProjectionStatus], *, named: bool
) -> Iterator[Metric]:
    def gauge(
        name: str,
        text: str,
        overall: Callable[[list[float]], float],
        values: Iterable[tuple[str, str, float]],
        label: str | None = None,
    ) -> Metric:
        """Make one gauge.

        `values` are by ledger and by `label`. Without names, the ledgers make one figure, `overall`.
        """
        grouped = defaultdict(list)
        for ledger, part, value in values:
            grouped[ledger if named else "", part].append(value)
        family = Metric(f"acl_ledger_{name}", text, "gauge")
        for (ledger, part), group in grouped.items():
            labels = ({"ledger": ledger} if named else {}) | ({label: part} if label else {})
            family.add_sample(family.name, labels, overall(group))
        return family

    ledgers = service.ledgers()
    integrity = [service.integrity(each) for each in paced(ledgers)]
    diverged = {(each.ledger, each.projection) for each in service.divergences.open()}
    yield gauge("entries", "Entries in the log.", sum, ((each.name, "", each.size) for each in ledgers))
    yield gauge(
        "halted",
        "Ledgers that have stopped appending.",
        sum,
        ((each.name, "", each.halted is not None) for each in ledgers),
    )
    yield gauge(
        "pending",
        "Ledgers whose late entries have yet to be worked into the present.",
        sum,
        ((each.name, "", each.is_pending) for each in ledgers),
    )
    yield gauge(
        "refusals",
        "Events about which a record ledger and its source disagree.",
        sum,
        ((each.name, "", each.state.head.refusals) for each in ledgers),
    )
    yield gauge(
        "last_verification_timestamp_seconds",
        "When the whole log was last verified; 0 if not since the start.",
        min,
        ((each.ledger, "", _timestamp(each.round_completed_at)) for each in integrity),
    )
    yield gauge(
        "last_comparison_timestamp_seconds",
        "When the projections last matched the log; 0 if these builds have not yet.",
        min,
        ((each.ledger, "", _timestamp(each.compared_at)) for each in integrity),
    )
    yield gauge(
        "projection_diverged",
        "Projections that were found false, and are not served.",
        sum,
        ((each.name, name, (each.name, name) in diverged) for each in ledgers for name in BUILT_IN_VERSIONS),
        "projection",
    )
    yield gauge(
        "false_builds",
        "Builds of projections that have ever been found false.",
        sum,
        (
            (each.name, "", sum(len(d.builds) for d in service.divergences.known(each.name)))
            for each in ledgers
        ),
    )
    yield gauge(
        "projection_lag_entries",
        "Entries that a projection has yet to apply.",
        max,
        ((each.ledger, each.name, each.live.lag) for each in projections),
        "projection",
    )
    yield gauge(
        "projection_stopped",
        "Projections that have met an entry that they cannot apply.",
        sum,
        ((each.ledger, each.name, each.live.error is not None) for each in projections),
        "projection",
    )
    yield gauge(
        "witness_lag_entries",
        "Entries that a witness has yet to cosign.",
        max,
        (
            (each.name, info.name, info.behind)
            for each in ledgers
            for info in service.witnesses.describe(each)
        ),
        "witness",
    )
    yield gauge(
        "witness_failing",
        "Ledgers that a witness did not cosign when last asked.",
        sum,
        (
            (each.name, info.name, info.error is not None)
            for each in ledgers
            for info in service.witnesses.describe(each)
        ),
        "witness",
    )
