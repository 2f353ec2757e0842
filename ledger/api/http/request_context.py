"""One authenticated request: who sent it, about which ledger, with what."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Generic, TypeVar

import msgspec
from aiohttp import hdrs, web

from ledger.api.http.bodies import read_body
from ledger.api.http.parameters import Query
from ledger.model.decoding import decode
from ledger.model.errors import LedgerError, Unauthenticated
from ledger.model.names import quoted
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine.context import QueryContext
from ledger.service.service import Service

SERVICE = web.AppKey("service", Service)
JSON = "application/json"
LARGE_BODY_BYTES = 256 * 1024

# One thread, since the loop has to share the interpreter with each.
_decoding = ThreadPoolExecutor(1, "decoding")

_Q = TypeVar("_Q", bound=Query, covariant=True)
_T = TypeVar("_T")


class WrongMediaType(LedgerError):
    status = 415


class RequestContext(msgspec.Struct, Generic[_Q]):
    """What a route's handler gets: an authorised request, with its parameters parsed.

    On a route with no `{ledger}`, `ledger` is the system ledger.
    """

    request: web.Request
    service: Service
    caller: Caller
    ledger: LiveLedger
    query: _Q

    def query_context(self) -> QueryContext:
        """Return what the service's queries need to know of this request."""
        return QueryContext(self.service, self.caller, self.ledger, getattr(self.query, "known_at", None))

    async def body(self, decoder: msgspec.json.Decoder[_T]) -> _T:
        """Read the body, and decode it as JSON."""
        return await decoded(await self.read(JSON), partial(decode, decoder=decoder))

    async def read(self, *media_types: str) -> bytes:
        """Read the body, which must have one of these media types."""
        request = self.request
        if request.content_type not in media_types:
            sent = request.headers.get(hdrs.CONTENT_TYPE)
            expected = " or ".join(media_types[:2])
            raise WrongMediaType(
                f"expected {expected}, got {quoted(sent) if sent else 'none'}", field="Content-Type"
            )
        return await read_body(request)


async def decoded(data: bytes, decode: Callable[[bytes], _T]) -> _T:
    """Decode a body, off the loop if it is large."""
    if len(data) <= LARGE_BODY_BYTES:
        return decode(data)
    return await asyncio.get_running_loop().run_in_executor(_decoding, decode, data)


def bearer_token(request: web.Request) -> str:
    """Return the token in the `Authorization` header."""
    scheme, _, token = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    token = token.strip()
    if scheme.lower() != "bearer" or not token:
        raise Unauthenticated("expected `Bearer TOKEN`", field="Authorization")
    return token
