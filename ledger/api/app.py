"""The aiohttp application: every route, behind its guard."""

import importlib
import logging
import pkgutil

from aiohttp import web
from aiohttp.typedefs import Handler

import ledger.api
from ledger.api import health
from ledger.api.call import MAX_BODY_BYTES, SERVICE, admit, bearer_token
from ledger.api.responses import json_response, problem, problem_response
from ledger.api.routing import Route
from ledger.model.errors import LedgerError
from ledger.model.names import quoted
from ledger.service.service import Service

logger = logging.getLogger(__name__)


def declared_routes() -> list[Route]:
    modules = (
        importlib.import_module(f"ledger.api.{m.name}") for m in pkgutil.iter_modules(ledger.api.__path__)
    )
    return [route for module in modules for route in getattr(module, "routes", ())]


def create_app(service: Service) -> web.Application:
    app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[_problems])
    app[SERVICE] = service
    for route in declared_routes():
        app.router.add_route(route.method, route.path, _guarded(route))
    app.router.add_get("/healthz", health.alive)
    app.router.add_get("/readyz", health.ready)
    app.on_shutdown.append(_end_streams)
    return app


def _guarded(route: Route) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        answer = await route.handler(await admit(request, route))
        return answer if isinstance(answer, web.StreamResponse) else json_response(answer, route.status)

    return handle


@web.middleware
async def _problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        if request.match_info.http_exception is not None:
            return await _no_route(request, request.match_info.http_exception)
        return await handler(request)
    except LedgerError as error:
        return problem_response(problem(error.status, str(error)))
    except (web.HTTPException, ConnectionError):
        raise
    except Exception:
        logger.exception("%s %r failed", request.method, request.path)
        return problem_response(problem(500, "the service failed; its log has the cause"))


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
