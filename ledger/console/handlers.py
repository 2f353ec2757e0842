"""What every request goes through: the session, the scope, a fresh ledger, and errors as pages."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler
from multidict import MultiDict
from yarl import URL

from ledger.api.http.base_path import base_path
from ledger.api.http.bodies import read_body
from ledger.api.http.downloads import send_download
from ledger.api.http.request_context import SERVICE
from ledger.console import sessions
from ledger.console.moments import Moment, moment
from ledger.console.page_context import CsvRows, Page, PageContext
from ledger.console.rendering import HEADERS, render
from ledger.exporting.name_columns import NameColumns
from ledger.exporting.spreadsheet import csv_line
from ledger.model.decoding import convert
from ledger.model.errors import Invalid, LedgerError, NotFound, Unauthenticated, Unavailable
from ledger.model.events import Position
from ledger.model.names import quoted
from ledger.service.access.tokens import Caller
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.names import Sought, Term

logger = logging.getLogger(__name__)

Form = MultiDict[str]

_PAGES_OF_THE_LOG = ("", "timeline", "entry")  # These are shown also if an end cannot be logged.
SESSION = web.RequestKey("session", sessions.ConsoleSession)
_PAGES_WITHOUT_TIME = ("reviews", "reviews/items")  # A review has a position of its own.
_SOUGHT: dict[str, Sought] = {"principal": "principal", "actor": "principal", "under": "resource"}
_NO_FORM = Form()
_BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take the file for UTF-8.


def with_error_pages(handler: Handler) -> Handler:
    """Wrap a handler, so that an error becomes a page and a missing session leads to signing in."""

    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except Unauthenticated:
            wanted = {} if request.path == "/" else {"next": request.raw_path}
            return redirect(site_url(request, str(URL("/sign-in").with_query(wanted))))
        except LedgerError as error:
            problem = error
        except (web.HTTPException, ConnectionError):
            raise
        except Exception:
            logger.exception("%s %r failed", request.method, request.path)
            problem = LedgerError("the service failed; its log has the cause")
        return render_page(request, "base.html", problem=problem)

    return handle


def site_url(request: web.Request, path: str) -> str:
    """Make the URL of a path of the console. Within a ledger, use `PageContext.url`."""
    return base_path(request.app[SERVICE]) + path


def redirect(location: str) -> web.Response:
    """Send the browser on to a URL from `site_url` or `PageContext.url`."""
    return web.Response(status=303, headers=HEADERS | {hdrs.LOCATION: location})


def render_page(request: web.Request, template: str, /, **values: Any) -> web.Response:
    """Render a template with the site's header. A `problem` takes the place of the content."""
    session = request.get(SESSION)
    caller = session and session.caller
    problem = values.get("problem")
    names = [each.name for each in request.app[SERVICE].ledgers() if session and session.reaches(each.name)]
    status = problem.status if problem else values.get("status", 200)
    return render(
        template,
        status,
        site_url=partial(site_url, request),
        **{"token": caller, "ledgers": names, "ctx": None, "problem": None, "unknown": (), **values},
    )


async def signed_in(request: web.Request) -> Caller:
    """Authenticate the session's token, which must have the scope `audit`."""
    request[SESSION] = await sessions.resume(request)
    caller = request[SESSION].caller
    caller.require("audit")
    return caller


async def show(
    page: Page, request: web.Request, sent: Form = _NO_FORM, refusal: LedgerError | None = None
) -> web.Response:
    """Show a page. After the `refusal` of a form, it has what was `sent`, so that nothing typed is lost."""
    ctx = await _page_context(request, page.path)
    try:
        await _parse_parameters(ctx, page)
        values = await page.show(ctx)
    except Unauthenticated:
        raise
    except LedgerError as error:
        values = {"problem": error}
    values = {"sent": sent, "refusal": refusal, "status": refusal.status if refusal else 200} | values
    return await ctx.query_context.in_turns(
        lambda: render_page(request, page.template, ctx=ctx, unknown=ctx.unknown_names(), **values)
    )


async def act(
    page: Page, action: Callable[[PageContext, Form], Awaitable[str]], request: web.Request
) -> web.Response:
    """Take a form that changes something, and send the browser on to the URL that the action returns."""
    sessions.require_own_form(request)
    ctx = await _page_context(request, page.path)
    await _parse_parameters(ctx, page)
    form = MultiDict(parse_qsl((await read_body(request)).decode(errors="replace")))
    try:
        return redirect(await action(ctx, form))
    except Unauthenticated:
        raise
    except LedgerError as refusal:
        return await show(page, request, form, refusal)


async def send_table(page: Page, request: web.Request) -> web.StreamResponse:
    """Send a page's whole list as CSV."""
    assert page.table is not None
    ctx = await _page_context(request, page.path)
    await _parse_parameters(ctx, page)
    table = _with_names(page.table(ctx), ctx.phonebook) if ctx.phonebook.has_names else page.table(ctx)
    beginning = [*await anext(table), *await anext(table, [])]  # What is refused is refused by now.
    _require_verdicts(ctx)

    async def chunks() -> AsyncIterator[bytes]:
        yield (_BYTE_ORDER_MARK + "".join(map(csv_line, beginning))).encode()
        async for rows in table:
            ctx.query_context.service.admit(ctx.query_context.caller, ctx.query_context.ledger)
            _require_verdicts(ctx)
            yield "".join(map(csv_line, rows)).encode()

    name = f"{ctx.query_context.ledger.name}-{request.path.rpartition('/')[2].removesuffix('.csv')}"
    at = ctx.reader.at
    name += f"-known-at-{at.known_at}" if at.restated else f"-at-{at.position}"
    response = web.StreamResponse(headers=_download_headers(f"{name}.csv"))
    response.content_type = "text/csv"
    response.charset = "utf-8"
    return await send_download(request, response, chunks())


async def send_file(
    page: Page, make: Callable[[PageContext, str], Awaitable[tuple[str, bytes]]], request: web.Request
) -> web.Response:
    ctx = await _page_context(request, page.path)
    await _parse_parameters(ctx, page)
    name, body = await make(ctx, request.match_info["file"])
    return web.Response(body=body, content_type="application/octet-stream", headers=_download_headers(name))


async def not_found(request: web.Request) -> web.Response:
    ctx = await _page_context(request, "")
    if not (path := request.match_info["other"]):
        return redirect(ctx.current_url())
    return render_page(request, "base.html", ctx=ctx, problem=NotFound(f"there is no page {quoted(path)}"))


async def _page_context(request: web.Request, path: str) -> PageContext:
    service = request.app[SERVICE]
    caller = await signed_in(request)
    ledger = await service.open(caller, request.match_info["ledger"])
    parameters = {name: value for name, value in request.query.items() if value}
    if path in _PAGES_WITHOUT_TIME:
        parameters = {name: value for name, value in parameters.items() if name not in ("at", "known_at")}
    await service.directories.of(ledger).load()
    return PageContext(QueryContext(service, caller, ledger), path, parameters)


async def _parse_parameters(ctx: PageContext, page: Page) -> None:
    """Check the names of the parameters, and set the time that the page shows.

    As in the API, an unknown parameter is an error: a misspelt `at` must not show the present.
    """
    if unknown := ctx.parameters.keys() - {"at", "known_at", *page.parameters.split()}:
        ctx.parameters = {key: value for key, value in ctx.parameters.items() if key not in unknown}
        raise Invalid(f"this page has no parameter {quoted(min(unknown))}")
    for field, sought in _SOUGHT.items():
        if field in ctx.parameters:
            ctx.parameters[field] = await ctx.phonebook.resolve(field, Term(ctx.parameters[field], sought))
    if "known_at" in ctx.parameters:
        known_at = convert(ctx.parameters["known_at"], Position, "known_at", from_text=True)
        ctx.query_context = ctx.query_context.knowing(known_at)
    if "at" not in ctx.parameters and page.path not in _PAGES_OF_THE_LOG:
        await ctx.query_context.end_due()
    ctx.past = await moment(ctx.query_context, "As of", ctx.parameters.get("at"))
    if ctx.past is None and "known_at" in ctx.parameters:
        ctx.past = Moment(await ctx.query_context.viewpoint(None), None, is_entry=False)


async def _with_names(table: CsvRows, phonebook: Phonebook) -> CsvRows:
    header, *first = await anext(table)
    columns = NameColumns(header, phonebook.name_of)
    yield [columns.header, *map(columns.extend, first)]
    async for rows in table:
        yield map(columns.extend, rows)


def _require_verdicts(ctx: PageContext) -> None:
    """A page can say that its verdicts may be out of date, but a file cannot."""
    if ctx.lacks_verdicts:
        raise Unavailable("the verdicts in order of time are still being worked out")


def _download_headers(name: str) -> dict[str, str]:
    return HEADERS | {hdrs.CONTENT_DISPOSITION: f'attachment; filename="{name}"'}
