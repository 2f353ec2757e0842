"""The way of every request: the session, the scope, a fresh ledger, and errors as pages."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler
from yarl import URL

from ledger.api.http.request_context import SERVICE
from ledger.console import sessions
from ledger.console.moments import moment
from ledger.console.page_context import Page, PageContext
from ledger.console.rendering import HEADERS, render
from ledger.exporting.spreadsheet import csv_line
from ledger.model.errors import Invalid, LedgerError, NotFound, Unauthenticated
from ledger.model.names import quoted
from ledger.service.access.tokens import Caller
from ledger.service.queries.engine.context import QueryContext

logger = logging.getLogger(__name__)

_CALLER = web.RequestKey("caller", Caller)
_BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take the file for UTF-8.


def guarded(handler: Handler) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except Unauthenticated:
            wanted = {} if request.path == "/" else {"next": request.raw_path}
            return redirect(str(URL("/sign-in").with_query(wanted)))
        except LedgerError as error:
            problem = error
        except (web.HTTPException, ConnectionError):
            raise
        except Exception:
            logger.exception("%s %r failed", request.method, request.path)
            problem = LedgerError("the service failed; its log has the cause")
        return framed(request, "base.html", problem=problem)

    return handle


def redirect(location: str) -> web.Response:
    return web.Response(status=303, headers=HEADERS | {hdrs.LOCATION: location})


def framed(request: web.Request, template: str, /, **context: Any) -> web.Response:
    """A page with the header round it. Where there is a `problem`, it takes the place of the content."""
    caller, problem = request.get(_CALLER), context.get("problem")
    names = [each.name for each in request.app[SERVICE].ledgers() if caller and caller.reaches(each.name)]
    status = problem.status if problem else context.get("status", 200)
    return render(
        template, status, **{"token": caller, "ledgers": names, "v": None, "problem": None, **context}
    )


async def signed_in(request: web.Request) -> Caller:
    service = request.app[SERVICE]
    if (token := sessions.token_of_session(request, service.signer)) is None:
        raise Unauthenticated
    request[_CALLER] = caller = await service.authenticate(token)
    caller.require("audit")
    return caller


async def show(page: Page, request: web.Request) -> web.Response:
    visit = await _arrive(request, page.path)
    try:
        await _understand(visit, page)
        context = await page.show(visit)
    except Unauthenticated:
        raise
    except LedgerError as error:
        context = {"problem": error}
    return framed(request, page.template, v=visit, **context)


async def send_table(page: Page, request: web.Request) -> web.StreamResponse:
    """A list that fails half way breaks the connection, so that no short file passes for the whole."""
    assert page.table is not None
    visit = await _arrive(request, page.path)
    await _understand(visit, page)
    table = page.table(visit)
    beginning = [*await anext(table), *await anext(table, [])]  # What is refused is refused by now.
    name = f"{visit.context.ledger.name}-{request.path.rpartition('/')[2].removesuffix('.csv')}"
    response = web.StreamResponse(headers=_attached(f"{name}-at-{visit.reader.position}.csv"))
    response.content_type, response.charset = "text/csv", "utf-8"
    await response.prepare(request)
    try:
        await response.write((_BYTE_ORDER_MARK + "".join(map(csv_line, beginning))).encode())
        async for rows in table:
            visit.context.service.admit(visit.context.caller)
            await response.write("".join(map(csv_line, rows)).encode())
    except Exception as error:
        if not isinstance(error, LedgerError | ConnectionError):
            logger.exception("%s %r failed", request.method, request.path)
        if request.transport is not None:
            request.transport.abort()
    return response


async def send_file(
    page: Page, make: Callable[[PageContext, str], Awaitable[tuple[str, bytes]]], request: web.Request
) -> web.Response:
    visit = await _arrive(request, page.path)
    await _understand(visit, page)
    name, body = await make(visit, request.match_info["file"])
    return web.Response(body=body, content_type="application/octet-stream", headers=_attached(name))


async def no_page(request: web.Request) -> web.Response:
    visit = await _arrive(request, "")
    if not (path := request.match_info["other"]):
        return redirect(visit.again())
    return framed(request, "base.html", v=visit, problem=NotFound(f"there is no page {quoted(path)}"))


async def _arrive(request: web.Request, path: str) -> PageContext:
    service, caller = request.app[SERVICE], await signed_in(request)
    ledger = await service.open(caller, request.match_info["ledger"])
    return PageContext(
        QueryContext(service, caller, ledger), path, {k: v for k, v in request.query.items() if v}
    )


async def _understand(visit: PageContext, page: Page) -> None:
    """As in the API, an unknown parameter is an error: a misspelt `at` must not show the present."""
    if unknown := visit.given.keys() - {"at", *page.parameters.split()}:
        visit.given = {key: value for key, value in visit.given.items() if key not in unknown}
        raise Invalid(f"this page has no parameter {quoted(min(unknown))}")
    visit.past = await moment(visit.context, "As of", visit.given.get("at"))


def _attached(name: str) -> dict[str, str]:
    return HEADERS | {hdrs.CONTENT_DISPOSITION: f'attachment; filename="{name}"'}
