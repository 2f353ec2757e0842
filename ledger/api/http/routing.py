"""How a route is declared. The declaration guards it, and describes it in the OpenAPI document."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from msgspec import Meta, Struct

from ledger.model.events import Scope

if TYPE_CHECKING:
    from ledger.api.http.request_context import RequestContext

LEDGER = "/v1/ledgers/{ledger}"

Handler = Callable[["RequestContext[Any]"], Awaitable[object]]
_H = TypeVar("_H", bound=Handler)


class Query(Struct, kw_only=True, forbid_unknown_fields=True):
    """A route's parameters. An unknown one is an error: a misspelt `at` must not get today's answer."""


class ReadQuery(Query, kw_only=True):
    consistency: Annotated[
        Literal["fresh", "cached"], Meta(description="`cached` may miss what other nodes have just logged")
    ] = "fresh"


class PageQuery(ReadQuery, kw_only=True):
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    cursor: Annotated[str, Meta(description="The last page's `next`")] | None = None


At = Annotated[str, Meta(description="A position, or an RFC 3339 time")]


@dataclass(frozen=True)
class Route:
    """A handler runs only for a token that has `scope` and reaches the `{ledger}` in the path.

    A route whose query is a `ReadQuery` finds its ledger, or else the system ledger, fresh. The
    handler returns a `response`, which is sent as JSON, or an aiohttp response. `body`, `response`
    and `media_type` only describe the route, as does the handler's docstring.
    """

    method: str
    path: str
    handler: Handler
    scope: Scope
    query: type[Query]
    body: Any
    response: Any
    status: int
    media_type: str


class Routes(list[Route]):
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
    ) -> Callable[[_H], _H]:
        def declare(handler: _H) -> _H:
            self.append(Route(method, path, handler, scope, query, body, response, status, media_type))
            return handler

        return declare
