"""Answers as JSON, and errors as RFC 9457 problem documents."""

import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

import msgspec
from aiohttp import HttpVersion11, web

from ledger.model.errors import LedgerError, Tampered
from ledger.wire.ledgers import Problem
from ledger.wire.verification import TAMPERED

REQUEST_ID = "X-Request-Id"

# An answer about permissions is out of date at once, and is never to be taken for a page.
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

_JSON_HEADERS = {**HEADERS, "Content-Type": "application/json"}
_PROBLEM_HEADERS = {**HEADERS, "Content-Type": "application/problem+json"}
_HEADERS_BY_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}

_encode = msgspec.json.Encoder().encode


class Reply:
    """A successful answer in JSON. It has what aiohttp's server asks of a response, and nothing else.

    A `web.Response` works out its headers anew each time, which takes nearly as long as a check.
    """

    __slots__ = ("_body", "keep_alive", "request_id", "status")

    def __init__(self, value: object, status: int = 200) -> None:
        self._body = _encode(value)
        self.status = status
        self.keep_alive = True
        self.request_id = ""  # Printable text. It is not checked here.

    def force_close(self) -> None:
        self.keep_alive = False

    async def prepare(self, request: web.BaseRequest) -> None:
        """Send the whole response in one write."""
        self.keep_alive = self.keep_alive and request.keep_alive
        template = _response_template(
            self.status, request.version == HttpVersion11, self.keep_alive, int(time.time())
        )
        await request.writer.write_eof(template % (self.request_id.encode(), len(self._body), self._body))

    async def write_eof(self) -> None:
        """Do nothing, since `prepare` has sent everything."""


Answer = Reply | web.StreamResponse


@lru_cache(maxsize=16)
def _response_template(status: int, is_http_1_1: bool, keep_alive: bool, second: int) -> bytes:
    """Build a response with `%` placeholders for the request's id, the body's length and the body."""
    headers = _JSON_HEADERS | {
        "Date": formatdate(second, usegmt=True),
        REQUEST_ID: "%b",
        "Content-Length": "%d",
    }
    if keep_alive != is_http_1_1:  # Staying open is the default of 1.1, and closing that of 1.0.
        headers["Connection"] = "keep-alive" if keep_alive else "close"
    first = f"HTTP/1.{is_http_1_1:d} {status} {HTTPStatus(status).phrase}"
    return "\r\n".join([first, *(f"{name}: {value}" for name, value in headers.items()), "", "%b"]).encode()


def json_response(value: object, status: int = 200) -> web.Response:
    return web.Response(body=_encode(value), status=status, headers=_JSON_HEADERS)


def problem(status: int, cause: str, *, field: str | None = None) -> Problem:
    """Make the problem document for a failure that no exception stands for."""
    error = LedgerError(cause, field=field)
    error.status = status
    return problem_of(error)


def problem_of(error: LedgerError) -> Problem:
    """Describe an error, with its facts as fields."""
    title = HTTPStatus(error.status).phrase
    document = Problem("about:blank", title, error.status, _encodable(str(error)))
    if error.field is not None or error.index is not None:
        document.index = error.index
        document.field = error.field and _encodable(error.field)
        document.cause = _encodable(error.cause)
    if isinstance(error, Tampered):
        document.type = TAMPERED
        document.position = error.position
    return document


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def problem_response(document: Problem) -> web.Response:
    headers = _PROBLEM_HEADERS | _HEADERS_BY_STATUS.get(document.status, {})
    return web.Response(body=_encode(document), status=document.status, headers=headers)
