"""What ledger/api/http relies on in aiohttp, beyond what aiohttp documents.

When one of these fails after an upgrade, its message names what has moved and the module to adapt.
"""

import ast
import asyncio
import inspect
import re
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import http_exceptions, web

from ledger.api.http.responses import Reply
from ledger.api.http.server import listening

SOURCE = Path(__file__).parents[2] / "ledger"
HTTP = SOURCE / "api/http"
DOCUMENTED_MODULES = {"aiohttp", "aiohttp.typedefs", "aiohttp.web"}


def moved(what, module):
    return f"aiohttp {aiohttp.__version__} has changed {what}, which ledger/api/http/{module}.py relies on"


@pytest.fixture(scope="module")
async def observed():
    """What aiohttp's own server holds before, during and after two requests on one connection."""
    seen = SimpleNamespace(tasks=[], counts=[])

    async def handle(request):
        protocol = request.protocol
        seen.request = request
        seen.protocol = protocol
        seen.tasks.append(asyncio.current_task())
        seen.counts.append(getattr(protocol, "_request_count", None))
        seen.busy = {name: getattr(protocol, name, "gone") for name in ("_waiter", "_current_request")}
        await request.read()
        return web.Response()

    app = web.Application()
    app.router.add_post("/", handle)
    runner = web.AppRunner(app)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        async with aiohttp.ClientSession(f"http://127.0.0.1:{runner.addresses[0][1]}") as session:
            for _ in range(2):
                async with session.post("/", data=b"12345") as response:
                    await response.read()
            seen.idle = {name: getattr(seen.protocol, name, "gone") for name in ("_waiter", "_messages")}
            seen.server = runner.server
            yield seen
    finally:
        await runner.cleanup()


RELIED_ON = [
    ("connection", "RequestHandler._request_count", lambda seen: seen.counts == [1, 2]),
    ("connection", "RequestHandler._messages", lambda seen: len(seen.idle["_messages"]) == 0),
    ("connection", "RequestHandler._waiter at work", lambda seen: seen.busy["_waiter"] is None),
    ("connection", "RequestHandler._waiter at rest", lambda seen: asyncio.isfuture(seen.idle["_waiter"])),
    (
        "connection",
        "RequestHandler._current_request",
        lambda seen: seen.busy["_current_request"] is seen.request,
    ),
    (
        "connection",
        "RequestHandler.transport",
        lambda seen: seen.protocol.transport is seen.request.transport,
    ),
    ("connection", "StreamReader.set_exception", lambda seen: callable(seen.request.content.set_exception)),
    (
        "connection",
        "HttpProcessingError.message",
        lambda _: http_exceptions.BadHttpMessage("x").message == "x",
    ),
    (
        "connection",
        "LineTooLong",
        lambda _: issubclass(http_exceptions.LineTooLong, http_exceptions.HttpProcessingError),
    ),
    ("bodies", "StreamReader.total_bytes", lambda seen: seen.request.content.total_bytes == 5),
    (
        "bodies",
        "the task for each request",
        lambda seen: seen.tasks[0].done() and not seen.tasks[0].cancelled(),
    ),
    ("middleware", "Request.writer.output_size", lambda seen: seen.request.writer.output_size > 0),
    (
        "responses",
        "Request.writer.write_eof",
        lambda seen: parameters(seen.request.writer.write_eof) == ["chunk"],
    ),
    ("route_cache", "Request._match_info", lambda seen: seen.request._match_info is seen.request.match_info),
    (
        "server",
        "Server.request_handler",
        lambda seen: seen.protocol._request_handler is seen.server.request_handler,
    ),
]


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize(("module", "what", "holds"), RELIED_ON, ids=[what for _, what, _ in RELIED_ON])
def test_what_is_relied_on_is_still_there(observed, module, what, holds):
    try:
        assert holds(observed), moved(what, module)
    except (AttributeError, TypeError) as error:
        pytest.fail(f"{moved(what, module)}: {error}")


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("data_received", ["data"]),
        ("pause_reading", []),
        ("resume_reading", ["resume_parser"]),
        ("handle_error", ["request", "status", "exc", "message"]),
        ("log_exception", ["args", "kw"]),
        ("force_close", []),
    ],
)
def test_the_methods_that_a_connection_extends_are_the_same(method, expected):
    function = getattr(web.RequestHandler, method, None)
    assert (function and parameters(function)) == expected, moved(f"RequestHandler.{method}", "connection")


def test_the_protocol_takes_the_limits_that_a_connection_sets():
    limits = {"keepalive_timeout", "max_line_size", "max_field_size", "max_headers", "read_bufsize"}
    assert limits <= set(parameters(web.RequestHandler)), moved("RequestHandler()", "connection")


async def test_the_server_asks_of_a_response_only_what_a_reply_has():
    missing = set()

    class WatchedReply(Reply):
        def __getattr__(self, name):
            missing.add(name)
            raise AttributeError(name)

    async def handle(request):
        return WatchedReply({"ok": True})

    app = web.Application()
    app.router.add_get("/", handle)
    try:
        async with listening(app, "127.0.0.1", 0) as url, aiohttp.request("GET", url) as response:
            assert await response.json() == {"ok": True}
    finally:
        assert missing <= {"__http_exception__"}, moved("what it asks of a response", "responses")


def test_no_other_folder_uses_the_internals():
    internals = re.compile(
        r"\b(request|response|app|router|server|_session)\._[a-z]"
        r"|\brequest\.(writer|protocol)\b|\.content\.total_bytes|\bRequestHandler\b"
    )
    for path in SOURCE.rglob("*.py"):
        text = path.read_text()
        if HTTP not in path.parents and "aiohttp" in text:
            assert internals.search(text) is None, path
            assert {name for name in imports(text) if name.startswith("aiohttp")} <= DOCUMENTED_MODULES, path


def test_the_http_machinery_imports_no_route():
    for path in HTTP.glob("*.py"):
        assert not [name for name in imports(path.read_text()) if name.startswith("ledger.api.routes")], path


def imports(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
