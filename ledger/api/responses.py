"""Answers as JSON, and errors as RFC 9457 problem documents."""

from http import HTTPStatus

import msgspec
from aiohttp import web

from ledger.wire.ledgers import Problem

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


def json_response(value: object, status: int = 200) -> web.Response:
    return web.Response(body=_encode(value), status=status, headers=_JSON_HEADERS)


def problem(status: int, detail: str) -> Problem:
    printable = detail.encode(errors="backslashreplace").decode()
    return Problem("about:blank", HTTPStatus(status).phrase, status, printable)


def problem_response(document: Problem) -> web.Response:
    headers = _PROBLEM_HEADERS | _HEADERS_BY_STATUS.get(document.status, {})
    return web.Response(body=_encode(document), status=document.status, headers=headers)
