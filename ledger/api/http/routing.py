"""Declaring routes. A declaration sets the route's authorisation, and describes it for OpenAPI."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from aiohttp import typedefs, web
from msgspec.structs import replace

from ledger.api.http.parameters import Query, ReadQuery, parse_query
from ledger.api.http.request_context import RequestContext, bearer_token
from ledger.api.http.responses import Answer, Reply, problem_of, problem_response
from ledger.model.errors import NotFound
from ledger.model.events import Scope
from ledger.model.names import SYSTEM_LEDGER, is_named_principal
from ledger.model.near_names import did_you_mean
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.unknown_names import NAME_PARAMETERS, unknown_names
from ledger.service.service import Service
from ledger.turns import in_turns
from ledger.wire.names import Term
from ledger.wire.questions import Dated, UnknownName

LEDGER = "/v1/ledgers/{ledger}"

RouteHandler = Callable[[RequestContext[Any]], Awaitable[object]]
_H = TypeVar("_H", bound=RouteHandler)


@dataclass(frozen=True, kw_only=True)
class Route:
    """The declaration of one route.

    A handler runs only for a token that has `scope` and reaches the `{ledger}` in the path.

    A route whose query is a `ReadQuery` finds its ledger, or else the system ledger, fresh. The handler
    returns a `response`, which is sent as JSON, or an aiohttp response. `body`, `response` and `media_type`
    only describe the route, as does the handler's docstring. An answer is told of the unknown names in
    the query.
    """

    method: str
    path: str
    handler: RouteHandler
    scope: Scope
    query: type[Query]
    body: Any
    response: Any
    status: int
    media_type: str
    operation_id: str


class Routes(list[Route]):
    """The routes that one module declares."""

    def add(
        self,
        method: str,
        path: str,
        scope: Scope,
        *,
        query: type[Query] = ReadQuery,
        body: Any = None,
        response: Any = None,
        status: int = 200,
        media_type: str = "application/json",
        operation_id: str | None = None,
    ) -> Callable[[_H], _H]:
        """Return a decorator that declares a route. Its OpenAPI id is by default the handler's name."""

        def declare(handler: _H) -> _H:
            route = Route(
                method=method,
                path=path,
                handler=handler,
                scope=scope,
                query=query,
                body=body,
                response=response,
                status=status,
                media_type=media_type,
                operation_id=operation_id or handler.__name__,
            )
            self.append(route)
            return handler

        return declare


def authorised_handler(service: Service, route: Route) -> typedefs.Handler:
    """Make the aiohttp handler that authorises a request, runs the route and encodes what it returns."""
    named = [field for field in route.query.__struct_fields__ if field in NAME_PARAMETERS]

    async def handle(request: web.Request) -> Answer:
        ctx = await _authorise(service, request, route)
        if route.scope == "audit":
            await _look_up_principals(ctx)
        try:
            answer = await route.handler(ctx)
        except NotFound as error:
            if not (unknown := await _unknown_parameters(ctx, named)):
                raise
            return _not_found(error, unknown)
        if named and (unknown := await _unknown_parameters(ctx, named)) and isinstance(answer, Dated):
            answer.unknown = unknown
        return answer if isinstance(answer, Answer) else Reply(answer, route.status)

    return cast(typedefs.Handler, handle)  # aiohttp takes a `Reply` for a response.


async def _unknown_parameters(ctx: RequestContext[Query], fields: list[str]) -> tuple[UnknownName, ...]:
    """Look up the names in a request's parameters. A check must be quick, unless it is to be explained."""
    query = ctx.query
    for field in fields:
        if (name := getattr(query, field)) is not None and ctx.ledger.state.node(name) is None:
            typed = ((each, getattr(query, each)) for each in fields)
            thorough = getattr(query, "explain", True)
            return await in_turns(partial(unknown_names, ctx.caller, ctx.ledger, typed, thorough=thorough))
    return ()


def _not_found(error: NotFound, unknown: tuple[UnknownName, ...]) -> web.Response:
    near = next((each.near for each in unknown if each.field == error.field), ())
    document = problem_of(
        NotFound(f"{error.cause}. {did_you_mean(near)}", field=error.field) if near else error
    )
    document.unknown = unknown
    return problem_response(document)


async def _look_up_principals(ctx: RequestContext[Query]) -> None:
    """Let a filter be a name or an alias. A check never does, so that no name decides access."""
    for field in ("principal", "actor"):
        if (text := getattr(ctx.query, field, None)) and not is_named_principal(text):
            phonebook = await Phonebook.open(ctx.query_context())
            ctx.query = replace(ctx.query, **{field: await phonebook.resolve(field, Term(text))})


async def _authorise(service: Service, request: web.Request, route: Route) -> RequestContext[Query]:
    caller = await service.authenticate(bearer_token(request))
    caller.require(route.scope)
    query = parse_query(request, route.query)
    fresh = getattr(query, "consistency", None) == "fresh"
    if (name := request.match_info.get("ledger")) is not None:
        ledger = await service.open(caller, name, fresh=fresh)
    else:
        ledger = service.live_ledger(SYSTEM_LEDGER)
        if fresh:
            await service.refresh(caller, ledger)
    return RequestContext(request, service, caller, ledger, query)
