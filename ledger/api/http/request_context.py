"""One authenticated request: who sent it, about which ledger, with what."""

from functools import cache
from typing import Generic, TypeVar

import msgspec
from aiohttp import hdrs, web

from ledger.api.http.bodies import read_body
from ledger.api.http.routing import Query, Route
from ledger.model.decoding import convert, decode
from ledger.model.errors import Invalid, LedgerError, Unauthenticated
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service

SERVICE = web.AppKey("service", Service)
JSON = "application/json"

_Q = TypeVar("_Q", bound=Query, covariant=True)
_T = TypeVar("_T")


class WrongMediaType(LedgerError):
    status = 415


class RequestContext(msgspec.Struct, Generic[_Q]):
    """On a route with no `{ledger}`, `ledger` is the system ledger."""

    request: web.Request
    service: Service
    caller: Caller
    ledger: LiveLedger
    query: _Q

    async def body(self, decoder: msgspec.json.Decoder[_T]) -> _T:
        return decode(await self.read(JSON), decoder)

    async def read(self, *media_types: str) -> bytes:
        request = self.request
        if request.content_type not in media_types:
            sent = request.headers.get(hdrs.CONTENT_TYPE)
            expected = " or ".join(media_types[:2])
            raise WrongMediaType(
                f"expected {expected}, got {quoted(sent) if sent else 'none'}", field="Content-Type"
            )
        return await read_body(request)


async def admit(service: Service, request: web.Request, route: Route) -> RequestContext[Query]:
    caller = await service.authenticate(bearer_token(request))
    caller.require(route.scope)
    query = _parse_query(request, route.query)
    fresh = getattr(query, "consistency", None) == "fresh"
    if (name := request.match_info.get("ledger")) is not None:
        ledger = await service.open(caller, name, fresh=fresh)
    else:
        ledger = service.hold(SYSTEM_LEDGER)
        if fresh:
            await service.refresh(caller, ledger)
    return RequestContext(request, service, caller, ledger, query)


def bearer_token(request: web.Request) -> str:
    scheme, _, token = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    if scheme.lower() != "bearer" or not (token := token.strip()):
        raise Unauthenticated("expected `Bearer TOKEN`", field="Authorization")
    return token


def _parse_query(request: web.Request, query_type: type[Query]) -> Query:
    if not request.rel_url.raw_query_string:
        return _without_parameters(query_type)
    given = request.rel_url.query
    fields = dict(given.items())
    if len(fields) != len(given):
        repeated = next(name for name in fields if len(given.getall(name)) > 1)
        raise Invalid(
            "is given more than once", field=repeated if repeated.isidentifier() else quoted(repeated)
        )
    return convert(fields, query_type, from_text=True)


@cache
def _without_parameters(query_type: type[Query]) -> Query:
    """One instance serves every request, so a handler must not change its query."""
    return convert({}, query_type)
