"""The aiohttp application: every route behind its guard, and what happens around every request."""

import itertools
import logging
import re
import secrets
from time import perf_counter

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ledger.api import (
    audit,
    authzen,
    health,
    history,
    ledgers,
    metrics,
    openapi,
    projections,
    proofs,
    questions,
    submit,
    tokens,
    verification,
)
from ledger.api.bodies import BUDGET, SMALL_BODY_BYTES, Budget
from ledger.api.call import SERVICE, admit, bearer_token
from ledger.api.metering import METER, Meter, RouteCounts
from ledger.api.responses import json_response, problem, problem_response
from ledger.api.routing import LEDGER, Route
from ledger.model.errors import LedgerError, Tampered
from ledger.model.names import quoted
from ledger.service.service import Service
from ledger.wire.verification import TAMPERED

logger = logging.getLogger(__name__)

REQUEST_ID = "X-Request-Id"
QUIET_SECONDS = 1.0  # In an outage or under overload, one failed request in this time is logged.

_USABLE_ID = re.compile(r"[\w.:=/+-]{1,128}", re.ASCII)


def declared_routes() -> list[Route]:
    """aiohttp tries the routes of a ledger one after another, so the busiest come first."""
    subjects = questions, submit, authzen, history, audit, proofs, verification, projections, ledgers, tokens
    return [route for subject in subjects for route in subject.routes]


def create_app(service: Service, meter: Meter | None = None) -> web.Application:
    meter, routes = meter or Meter(), declared_routes()
    app = web.Application(
        client_max_size=SMALL_BODY_BYTES,  # For forms, which anyone may send. The API uses `read_body`.
        middlewares=[_around_requests(service, meter)],
    )
    app[SERVICE], app[METER], app[BUDGET] = service, meter, Budget()
    app[health.PROJECTIONS] = health.Projections(service.db)
    for route in routes:
        app.router.add_route(route.method, route.path, _guarded(route))
    # These need no token.
    app.router.add_get("/healthz", health.alive)
    app.router.add_get("/readyz", health.ready)
    app.router.add_get("/metrics", metrics.scrape)
    app.router.add_get("/openapi.json", openapi.handler_for(routes))
    app.router.add_get(authzen.WELL_KNOWN + LEDGER, authzen.discover_pdp)
    app.on_shutdown.append(_end_streams)
    app.on_cleanup.append(_finish_reading)
    return app


def _guarded(route: Route) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        answer = await route.handler(await admit(request, route))
        return answer if isinstance(answer, web.StreamResponse) else json_response(answer, route.status)

    return handle


def _around_requests(service: Service, meter: Meter) -> Middleware:
    """Errors, ids, metrics and logs share a middleware, since each further one would slow every check."""
    ids = map(f"{secrets.token_hex(6)}-{{:x}}".format, itertools.count(1))
    log = _RequestLog()

    @web.middleware
    async def around(request: web.Request, handler: Handler) -> web.StreamResponse:
        began, match, failure = perf_counter(), request.match_info, None
        try:
            unrouted = match.http_exception
            response = await (handler(request) if unrouted is None else _no_route(request, unrouted))
        except web.HTTPException as error:
            response = web.Response(status=error.status, headers=error.headers, text=error.text)
            response.cookies.update(error.cookies)
        except Exception as error:
            response, failure = _failed(request, error), error

        seconds, status, counts = perf_counter() - began, response.status, meter.counts_of(match.route)
        counts.count(status, seconds)
        given = request.headers.get(REQUEST_ID)
        request_id = given if given is not None and _USABLE_ID.fullmatch(given) else next(ids)
        if not response.prepared:
            response.headers[REQUEST_ID] = request_id
            if service.stopping.is_set():
                response.force_close()
            if counts.route.startswith(authzen.ACCESS):
                authzen.conform(request, response)
        if failure is not None or log.of_all:
            log.write(request, request_id, counts, status, seconds, failure)
            failure = None  # Its traceback holds this frame, and the body: a cycle would keep both.
        return response

    return around


def _failed(request: web.Request, error: Exception) -> web.Response:
    transport = request.transport
    if isinstance(error, ConnectionError) and (transport is None or transport.is_closing()):
        return web.Response(status=499)  # The client has gone, so only the metrics see this.
    if request.writer.output_size and transport is not None:
        transport.abort()  # An answer that has begun must not look complete.
    if not isinstance(error, LedgerError):
        return problem_response(problem(500, "the service failed; its log has the cause"))
    document = problem(error.status, str(error))
    if isinstance(error, Tampered):
        document.type, document.position = TAMPERED, error.position
    return problem_response(document)


class _RequestLog:
    """A line names the route. The path, the query and the headers may hold secrets, and stay out."""

    def __init__(self) -> None:
        self.of_all = logger.isEnabledFor(logging.DEBUG)
        self._quiet_until = 0.0

    def write(
        self,
        request: web.Request,
        request_id: str,
        counts: RouteCounts,
        status: int,
        seconds: float,
        failure: Exception | None,
    ) -> None:
        if status == 500:
            level = logging.ERROR
        elif status in (429, 503) and perf_counter() >= self._quiet_until:
            level, self._quiet_until = logging.WARNING, perf_counter() + QUIET_SECONDS
        elif self.of_all:
            level = logging.DEBUG
        else:
            return
        fields = {
            "request_id": request_id,
            "status": status,
            "seconds": round(seconds, 6),
            "peer": request.remote,
        }
        if level == logging.WARNING:
            fields["cause"] = str(failure)
        cause = failure if level == logging.ERROR else None
        logger.log(level, "%s %s", request.method, counts.route, extra={"fields": fields}, exc_info=cause)


async def _no_route(request: web.Request, error: web.HTTPException) -> web.Response:
    if request.path.split("/")[1:2] == ["v1"]:
        await request.app[SERVICE].authenticate(bearer_token(request))
    if not isinstance(error, web.HTTPMethodNotAllowed):
        return problem_response(problem(404, f"path: there is no route {quoted(request.path)}"))
    allowed = ", ".join(sorted(error.allowed_methods))
    response = problem_response(problem(405, f"method: expected {allowed}, got {request.method}"))
    response.headers["Allow"] = allowed
    return response


async def _end_streams(app: web.Application) -> None:
    app[SERVICE].stopping.set()


async def _finish_reading(app: web.Application) -> None:
    await app[health.PROJECTIONS].renew.drain()
