"""Serving below the path of `--public-url`, whether or not the proxy in front takes that path off."""

from collections.abc import Awaitable

from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from ledger.api.http.authzen_binding import WELL_KNOWN
from ledger.api.http.request_context import SERVICE
from ledger.service.service import Service


def base_path(service: Service) -> str:
    """Return what goes before a route in a link: a path such as `/audit`, or else nothing."""
    return URL(service.public_url).raw_path.rstrip("/")


def with_base_path(app: web.Application, handler: Handler) -> Handler:
    """Wrap the application's handler, so that every route also answers below the base path.

    A base path such as `/ledgers` cannot be told from a route. There, the proxy has to take it off.
    """
    base = base_path(app[SERVICE]) if SERVICE in app else ""
    taken = {resource.canonical.split("/")[1] for resource in app.router.resources()}
    if not base or base.split("/")[1] in taken:
        return handler

    def handle(request: web.Request) -> Awaitable[web.StreamResponse]:
        url = request.rel_url
        # AuthZEN puts its well-known path between the host and the rest of the URL.
        before = WELL_KNOWN if url.raw_path.startswith(WELL_KNOWN) else ""
        if f"{url.raw_path}/".startswith(f"{before}{base}/"):
            path = before + (url.raw_path.removeprefix(before + base) or "/")
            request = request.clone(rel_url=url.with_path(path, encoded=True, keep_query=True))
        return handler(request)

    return handle
