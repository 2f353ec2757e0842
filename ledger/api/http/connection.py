"""One client's connection: the limits that come before any request, and what is not HTTP at all."""

import asyncio
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong

from ledger.api.http.responses import problem, problem_response

MAX_CONNECTIONS = 4096
MAX_LINE_BYTES = 32_768  # Room for three ids of the longest kind, percent-encoded, and a cursor.
MAX_HEADER_BYTES = 16_384
MAX_HEADERS = 64
MAX_HEAD_BYTES = 65_536  # Of a request line and headers that have not ended yet.
HEAD_SECONDS = 10.0  # From their first byte.
IDLE_SECONDS = 75.0  # Longer than a load balancer's usual 60, so that it is the one to close.

_READ_BUFFER_BYTES = 32_768
_CLIENT_ERRORS = (HttpProcessingError, web.RequestPayloadError, ConnectionError)


class Connection(web.RequestHandler):
    """aiohttp's protocol for one connection, with limits on its headers and on the number of connections.

    `peers` are the open connections of this server, oldest first.
    """

    def __init__(self, server: web.Server, peers: dict["Connection", None]) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]  # aiohttp documents None, but does not declare it.
            keepalive_timeout=IDLE_SECONDS,
            max_line_size=MAX_LINE_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            max_headers=MAX_HEADERS,
            read_bufsize=_READ_BUFFER_BYTES,
        )
        self._peers = peers
        self._has_paused = False
        self._head_bytes = 0
        self._head_timer: asyncio.TimerHandle | None = None

    @property
    def is_waiting(self) -> bool:
        """Whether it has no whole request to work on."""
        return not self._messages and (self._request_count == 0 or self._waiter is not None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._peers[self] = None
        if len(self._peers) > MAX_CONNECTIONS:  # If all the others are at work, the one to go is this one.
            next(each for each in self._peers if each.is_waiting or each is self).abort()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._peers.pop(self, None)
        self._stop_head_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._messages:
            if self._head_timer is not None:
                self._stop_head_timer()
            # Only an error can be parsed before a body has ended, and aiohttp does not tell its reader.
            request = self._current_request
            if request is not None and not request.content.is_eof():
                request.content.set_exception(web.RequestPayloadError())
        elif data and self.is_waiting:
            self._count_head(len(data))

    def pause_reading(self) -> None:
        self._has_paused = True
        super().pause_reading()

    def resume_reading(self, resume_parser: bool = True) -> None:
        """Resume only if reading has ever been paused.

        aiohttp comes here after every read of a body, and would run its parser on nothing.
        """
        if self._has_paused:
            super().resume_reading(resume_parser)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Answer malformed HTTP with a problem document.

        aiohttp's own answer and log quote the offending line, which may be the one with the token.
        """
        if not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        if isinstance(exc, LineTooLong):
            limits = f"{MAX_LINE_BYTES:,} bytes, or a header over {MAX_HEADER_BYTES:,}"
            response = problem_response(problem(431, f"its first line is over {limits}", field="request"))
        else:
            cause = exc.message.partition("\n")[0].partition(":")[0][:100]
            response = problem_response(problem(400, f"is not valid HTTP/1.1 ({cause})", field="request"))
        response.force_close()
        return response

    def log_exception(self, *args: Any, **kw: Any) -> None:
        """Log an exception, unless the client caused it.

        aiohttp also comes here when a body that nobody has asked for turns out to be malformed.
        """
        if not isinstance(kw.get("exc_info"), _CLIENT_ERRORS):
            super().log_exception(*args, **kw)

    def abort(self) -> None:
        self._peers.pop(self, None)
        if self.transport is not None:
            self.transport.abort()

    def _count_head(self, size: int) -> None:
        self._head_bytes += size
        if self._head_bytes > MAX_HEAD_BYTES:
            self._refuse_headers(431, f"are over the limit of {MAX_HEAD_BYTES:,} bytes")
        elif self._head_timer is None:
            cause = f"did not arrive within {HEAD_SECONDS:g} seconds"
            self._head_timer = asyncio.get_running_loop().call_later(
                HEAD_SECONDS, self._refuse_headers, 408, cause
            )

    def _refuse_headers(self, status: int, cause: str) -> None:
        """Write an error straight to the socket, since there is no request for aiohttp to answer."""
        if self.transport is not None:
            answer = problem_response(problem(status, cause, field="headers"))
            assert isinstance(answer.body, bytes)
            headers = {**answer.headers, "Content-Length": len(answer.body), "Connection": "close"}
            lines = [f"HTTP/1.1 {status} {answer.reason}", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
            self.transport.write("\r\n".join(lines).encode() + answer.body)
            self.force_close()

    def _stop_head_timer(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()
        self._head_timer = None
        self._head_bytes = 0
