"""HTTP to one service: the token, retries, and problem documents as exceptions."""

import asyncio
import random
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from ssl import SSLContext
from typing import TypeVar
from urllib.parse import urlencode

import aiohttp
import msgspec
from aiohttp import hdrs
from yarl import URL

from ledger.model import errors
from ledger.model.errors import Invalid, LedgerError, Overloaded, Unauthenticated, Unavailable
from ledger.model.names import check_text, quoted
from ledger.model.validation import in_utc
from ledger.wire.ledgers import Problem
from ledger.wire.verification import TAMPERED

Query = Mapping[str, object]

_T = TypeVar("_T")

_CONNECT_SECONDS = 10
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 2.0
_NEVER_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
_ERRORS: dict[int, type[LedgerError]] = {
    400: Invalid,
    401: Unauthenticated,
    403: errors.Forbidden,
    404: errors.NotFound,
    408: Unavailable,
    409: errors.Conflict,
    413: errors.TooLarge,
    415: Invalid,
    422: Invalid,
    429: Overloaded,
    502: Unavailable,
    503: Unavailable,
    504: Unavailable,
}


class Transport:
    """The connections to one service, and the token that every request carries."""

    def __init__(
        self, url: str, token: str, *, timeout_seconds: float, retry_seconds: float, ssl: SSLContext | None
    ) -> None:
        self.url = base_url(url)
        token = token.strip()
        if not token or not (token.isascii() and token.isprintable()):
            raise Unauthenticated("is empty, or holds characters that no token has", field="token")
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=timeout_seconds)
        self._retry_seconds = retry_seconds
        self._ssl = ssl
        self._session: aiohttp.ClientSession | None = None
        self._has_answered = False
        self._is_closed = False

    async def close(self) -> None:
        self._is_closed = True
        if self._session is not None:
            await self._session.close()

    async def send(
        self, method: str, path: str, query: Query | None, body: object = None, *, repeatable: bool
    ) -> bytes:
        """Send a request, with retries, and return the body of the answer.

        A refused event's problem document is an answer, not an error. A request that may have been acted on
        is sent again only if it is `repeatable`. A service that has never answered is not waited for, since
        its address is the likelier fault.
        """
        data = None if body is None else encode(body)
        deadline = None
        delays = backoff_delays()
        while True:
            pause = next(delays)
            try:
                with self._connection_errors():
                    async with await self._open(method, path, query, data) as response:
                        pause = max(pause, _retry_after_seconds(response))
                        return _body_or_raise(response, await response.read())
            except (Overloaded, Unavailable) as error:
                safe_to_retry = repeatable or isinstance(error, Overloaded)
                if isinstance(error.__cause__, _NEVER_SENT):
                    safe_to_retry = self._has_answered
                deadline = deadline or time.monotonic() + self._retry_seconds
                if not safe_to_retry or time.monotonic() + pause > deadline:
                    raise
            await asyncio.sleep(pause)

    async def lines(self, path: str, query: Query | None) -> AsyncGenerator[bytes, None]:
        """Yield the whole lines of a GET as they arrive, after an empty one that says it has begun.

        It is not retried.
        """
        with self._connection_errors():
            async with await self._open("GET", path, query, None) as response:
                if response.status >= 300:
                    _body_or_raise(response, await response.read())
                yield b""
                rest = b""
                async for chunk in response.content.iter_any():
                    *lines, rest = (rest + chunk).split(b"\n")
                    for line in lines:
                        yield line

    async def _open(
        self, method: str, path: str, query: Query | None, data: bytes | None
    ) -> aiohttp.ClientResponse:
        if self._is_closed:
            raise RuntimeError("the client has been closed")
        if self._session is None:
            self._session = aiohttp.ClientSession(
                headers=self._headers, timeout=self._timeout, cookie_jar=aiohttp.DummyCookieJar()
            )
        given = {name: _as_text(name, value) for name, value in (query or {}).items() if value is not None}
        response = await self._session.request(
            method,
            URL(f"{self.url}{path}?{urlencode(given)}", encoded=True),
            data=_chunks(data) if data and len(data) > 2**19 else data,
            allow_redirects=False,
            ssl=self._ssl or True,
        )
        self._has_answered = True
        return response

    @contextmanager
    def _connection_errors(self) -> Iterator[None]:
        """Raise a failed or broken connection as `Unavailable`."""
        try:
            yield
        except _NEVER_SENT as error:
            raise Unavailable(f"cannot reach {self.url}: {error}", field="url") from error
        except (aiohttp.ClientError, OSError) as error:
            # The text of a ClientResponseError is left out: it can run to a page.
            cause = "it does not speak HTTP" if isinstance(error, aiohttp.ClientResponseError) else error
            raise Unavailable(f"no whole answer came from {self.url}: {cause}", field="url") from None


def base_url(text: str) -> str:
    """Check the URL of a service, and drop its final slash. It may have a path, as behind a proxy."""
    try:
        check_text("url", text)
        url = URL(text.strip())
        host = (url.raw_host or "").encode("idna")
        usable = url.scheme in ("http", "https") and host and not (url.query_string or url.fragment)
    except ValueError:
        usable = False
    if "@" in text:
        raise Invalid("holds a user name or a password; the service takes only a token", field="url")
    if not usable:
        raise Invalid(f"expected one such as http://127.0.0.1:8470, got {quoted(text)}", field="url")
    return str(url).rstrip("/")


def backoff_delays() -> Iterator[float]:
    """Yield the seconds to wait before each retry: longer every time, and out of step with other clients."""
    longest = _FIRST_PAUSE_SECONDS
    while True:
        yield random.uniform(longest / 2, longest)
        longest = min(2 * longest, _LONGEST_PAUSE_SECONDS)


def encode(body: object) -> bytes:
    try:
        return msgspec.json.encode(body)
    except UnicodeEncodeError:
        raise Invalid("holds a lone surrogate or bytes that are not UTF-8", field="body") from None


def decode(data: bytes, answer: type[_T]) -> _T:
    try:
        return msgspec.json.decode(data, type=answer)
    except (ValueError, RecursionError) as error:
        raise LedgerError(f"the answer is not one that acl-ledger gives ({error})", field="url") from None


def _body_or_raise(response: aiohttp.ClientResponse, content: bytes) -> bytes:
    status = response.status
    if status < 300:
        return content
    if status < 400:
        target = quoted(response.headers.get(hdrs.LOCATION, ""))
        raise LedgerError(f"redirects to {target}, and the token follows no redirect", field="url")
    error = _ERRORS.get(status, LedgerError)
    try:
        problem = decode(content, Problem)
    except LedgerError:
        raise error(f"answered with status {status}, and not as acl-ledger does", field="url") from None
    if problem.outcome == "refused":
        return content
    raise _error_of(problem, error)


def _error_of(problem: Problem, kind: type[LedgerError]) -> LedgerError:
    """Make the exception that a problem document describes."""
    error = (
        errors.Tampered(problem.detail, problem.position)
        if problem.type == TAMPERED
        else kind(problem.detail)
    )
    error.index = problem.index
    error.field = problem.field
    error.cause = problem.cause or problem.detail
    return error


def _retry_after_seconds(response: aiohttp.ClientResponse) -> float:
    text = response.headers.get(hdrs.RETRY_AFTER, "")
    return float(text) if text.isascii() and text.isdigit() else 0


def _as_text(name: str, value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return in_utc(name, value).isoformat()
    text = str(value)
    check_text(name, text)
    return text


async def _chunks(data: bytes) -> AsyncIterator[bytes]:
    """Split a large body, which in one piece would hold up the event loop."""
    for start in range(0, len(data), 2**18):
        yield data[start : start + 2**18]
