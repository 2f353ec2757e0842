"""The aiohttp application: every route behind its guard."""

from typing import cast

from aiohttp import typedefs, web

from ledger.api.http import openapi
from ledger.api.http.bodies import BUDGET, SMALL_BODY_BYTES, Budget
from ledger.api.http.middleware import Handler, request_middleware
from ledger.api.http.request_context import SERVICE, admit
from ledger.api.http.responses import Answer, Reply
from ledger.api.http.routing import LEDGER, Route
from ledger.api.http.worker_metrics import METER, Meter
from ledger.api.routes import (
    audit,
    authzen,
    health,
    history,
    ledgers,
    metrics,
    projections,
    proofs,
    questions,
    submit,
    tokens,
    verification,
)
from ledger.service.service import Service


def declared_routes() -> list[Route]:
    subjects = questions, submit, authzen, history, audit, proofs, verification, projections, ledgers, tokens
    return [route for subject in subjects for route in subject.routes]


def create_app(service: Service, meter: Meter | None = None) -> web.Application:
    meter, routes = meter or Meter(), declared_routes()
    app = web.Application(
        client_max_size=SMALL_BODY_BYTES,  # For forms, which anyone may send. The API uses `read_body`.
        middlewares=[cast(typedefs.Middleware, request_middleware(service, meter))],
    )
    app[SERVICE], app[METER], app[BUDGET] = service, meter, Budget()
    app[health.PROJECTIONS] = health.ProjectionStatuses(service.db)
    for route in routes:
        app.router.add_route(route.method, route.path, cast(typedefs.Handler, _guarded(service, route)))
    # These need no token.
    app.router.add_get("/healthz", health.alive)
    app.router.add_get("/readyz", health.ready)
    app.router.add_get("/metrics", metrics.scrape)
    app.router.add_get("/openapi.json", openapi.handler_for(routes))
    app.router.add_get(authzen.WELL_KNOWN + LEDGER, authzen.discover_pdp)
    app.on_shutdown.append(_end_streams)
    app.on_cleanup.append(_finish_reading)
    return app


def _guarded(service: Service, route: Route) -> Handler:
    async def handle(request: web.Request) -> Answer:
        answer = await route.handler(await admit(service, request, route))
        return answer if isinstance(answer, Answer) else Reply(answer, route.status)

    return handle


async def _end_streams(app: web.Application) -> None:
    app[SERVICE].stopping.set()


async def _finish_reading(app: web.Application) -> None:
    await app[health.PROJECTIONS].renew.drain()
