"""A cache of the route that each path resolves to.

aiohttp's router tries the routes of a ledger one after another, each by a regular expression. That
costs about as much as a check does, and gives the same result every time.
"""

from collections.abc import Awaitable
from functools import partial

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from ledger.api.http.responses import Reply

MAX_PATHS = 4096


def with_route_cache(app: web.Application, by_router: Handler) -> Handler:
    """Wrap the application's handler, so that a path that it has resolved before skips the router.

    Only the search is skipped: a request passes the same middlewares and the same authorisation.

    A path is remembered once it has given a `Reply`, which takes a token. So a stranger can add none.
    """
    cached: dict[tuple[str, str], tuple[web.UrlMappingMatchInfo, Handler]] = {}

    def handle(request: web.Request) -> Awaitable[web.StreamResponse]:
        key = request.method, request.rel_url.raw_path
        if key not in cached or hdrs.EXPECT in request.headers:
            return resolve_and_cache(request, key)
        request._match_info, handler = cached[key]
        return handler(request)

    async def resolve_and_cache(request: web.Request, key: tuple[str, str]) -> web.StreamResponse:
        answer = await by_router(request)
        match = request.match_info
        if isinstance(answer, Reply) and match.keys() == {"ledger"}:
            if len(cached) >= MAX_PATHS:
                cached.clear()
            handler = match.handler
            for middleware in reversed(app.middlewares):
                handler = partial(middleware, handler=handler)
            cached[key] = match, handler
        return answer

    return handle
