"""The middleware of every request: error handling, the request id, metrics and logging."""

import itertools
import logging
import re
import secrets
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import cast

from aiohttp import typedefs, web

from ledger.api.http.authzen_binding import ACCESS, rewrite_error
from ledger.api.http.request_context import SERVICE, bearer_token
from ledger.api.http.responses import REQUEST_ID, Answer, Reply, problem, problem_of, problem_response
from ledger.api.http.worker_metrics import Meter
from ledger.model.errors import LedgerError
from ledger.model.names import quoted
from ledger.service.service import Service

logger = logging.getLogger("ledger.api.app")  # Operators filter by this name.

QUIET_SECONDS = 1.0  # In an outage or under overload, one failed request in this time is logged.

_USABLE_ID = re.compile(r"[\w.:=/+-]{1,128}", re.ASCII)

Handler = Callable[[web.Request], Awaitable[Answer]]


def request_middleware(service: Service, meter: Meter) -> typedefs.Middleware:
    """Make the application's middleware.

    It is all one middleware, since each further one would slow every check.
    """
    ids = map(f"{secrets.token_hex(6)}-{{:x}}".format, itertools.count(1))
    log = _RequestLog()

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> Answer:
        began = perf_counter()
        match = request.match_info
        failure = None
        try:
            unrouted = match.http_exception
            answer = await (handler(request) if unrouted is None else _no_route(request, unrouted))
        except web.HTTPException as error:
            answer = web.Response(status=error.status, headers=error.headers, text=error.text)
            answer.cookies.update(error.cookies)
        except Exception as error:
            answer = _error_response(request, error)
            failure = error

        seconds = perf_counter() - began
        status = answer.status
        counts = meter.counts_of(match.route)
        counts.count(status, seconds)
        given = request.headers.get(REQUEST_ID)
        request_id = shown_id = given if given is not None and _USABLE_ID.fullmatch(given) else next(ids)
        if given is not None and counts.route.startswith(ACCESS) and given.isprintable():
            shown_id = given  # AuthZEN wants it back, whatever it is.
        if service.stopping.is_set():
            answer.force_close()
        if isinstance(answer, Reply):
            answer.request_id = shown_id
        elif not answer.prepared:
            answer.headers[REQUEST_ID] = shown_id
            if counts.route.startswith(ACCESS):
                rewrite_error(answer)
        if failure is not None or log.logs_every_request:
            log.write(
                request,
                request_id=request_id,
                route=counts.route,
                status=status,
                seconds=seconds,
                failure=failure,
            )
            failure = None  # Its traceback holds this frame, and the body: a cycle would keep both.
        return answer

    return cast(typedefs.Middleware, middleware)  # aiohttp takes a `Reply` for a response.


def _error_response(request: web.Request, error: Exception) -> web.Response:
    transport = request.transport
    if isinstance(error, ConnectionError) and (transport is None or transport.is_closing()):
        return web.Response(status=499)  # The client has gone, so only the metrics see this.
    if request.writer.output_size and transport is not None:
        transport.abort()  # An answer that has begun must not look complete.
    if not isinstance(error, LedgerError):
        return problem_response(problem(500, "the service failed; its log has the cause"))
    return problem_response(problem_of(error))


class _RequestLog:
    """Logs failed requests, and at debug level all requests.

    A line names the route. The path, the query and the headers may hold secrets, and stay out.
    """

    def __init__(self) -> None:
        self.logs_every_request = logger.isEnabledFor(logging.DEBUG)
        self._quiet_until = 0.0

    def write(
        self,
        request: web.Request,
        *,
        request_id: str,
        route: str,
        status: int,
        seconds: float,
        failure: Exception | None,
    ) -> None:
        if status == 500:
            level = logging.ERROR
        elif status in (429, 503) and perf_counter() >= self._quiet_until:
            level = logging.WARNING
            self._quiet_until = perf_counter() + QUIET_SECONDS
        elif self.logs_every_request:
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
        logger.log(level, "%s %s", request.method, route, extra={"fields": fields}, exc_info=cause)


async def _no_route(request: web.Request, error: web.HTTPException) -> web.Response:
    if request.path.split("/")[1:2] == ["v1"]:
        await request.app[SERVICE].authenticate(bearer_token(request))
    if not isinstance(error, web.HTTPMethodNotAllowed):
        return problem_response(problem(404, f"there is no route {quoted(request.path)}", field="path"))
    allowed = ", ".join(sorted(error.allowed_methods))
    response = problem_response(problem(405, f"expected {allowed}, got {request.method}", field="method"))
    response.headers["Allow"] = allowed
    return response
