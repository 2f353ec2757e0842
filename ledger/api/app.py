"""The aiohttp application: the routes, their middleware and the state that they share."""

from aiohttp import web

from ledger.api.http import openapi
from ledger.api.http.authzen_binding import WELL_KNOWN
from ledger.api.http.bodies import BUDGET, SMALL_BODY_BYTES, Budget
from ledger.api.http.middleware import request_middleware
from ledger.api.http.request_context import SERVICE
from ledger.api.http.routing import LEDGER, Route, authorised_handler
from ledger.api.http.worker_metrics import METER, Meter
from ledger.api.routes import (
    audit,
    authzen,
    evidence,
    health,
    history,
    ledgers,
    metrics,
    names,
    people,
    projections,
    proofs,
    questions,
    reviews,
    submit,
    tokens,
    verification,
)
from ledger.service.service import Service


def declared_routes() -> list[Route]:
    """List the routes that need a token, in the order in which the router tries them."""
    subjects = (
        questions,
        people,
        submit,
        authzen,
        history,
        audit,
        proofs,
        evidence,
        verification,
        projections,
        names,
        reviews,
        ledgers,
        tokens,
    )
    return [route for subject in subjects for route in subject.routes]


def create_app(service: Service, meter: Meter | None = None) -> web.Application:
    """Build the API's application. With no `meter`, this worker is the node's only one."""
    meter = meter or Meter()
    routes = declared_routes()
    app = web.Application(
        client_max_size=SMALL_BODY_BYTES,  # For forms, which anyone may send. The API uses `read_body`.
        middlewares=[request_middleware(service, meter)],
    )
    app[SERVICE] = service
    app[METER] = meter
    app[BUDGET] = Budget()
    app[health.PROJECTIONS] = health.ProjectionStatuses(service.db)
    for route in routes:
        app.router.add_route(route.method, route.path, authorised_handler(service, route))
    # These need no token.
    app.router.add_get("/healthz", health.alive)
    app.router.add_get("/readyz", health.ready)
    app.router.add_get("/metrics", metrics.scrape)
    app.router.add_get("/openapi.json", openapi.handler_for(routes))
    app.router.add_get(WELL_KNOWN + LEDGER, authzen.discover_pdp)
    app.on_shutdown.append(_end_streams)
    app.on_cleanup.append(_drain_status_reads)
    return app


async def _end_streams(app: web.Application) -> None:
    app[SERVICE].stopping.set()


async def _drain_status_reads(app: web.Application) -> None:
    await app[health.PROJECTIONS].renew.drain()
