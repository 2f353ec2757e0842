"""Query parameters: the types that routes share, and parsing a query string into one."""

from functools import cache
from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Struct

from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.events import Position
from ledger.model.names import quoted

Cursor = Annotated[str, Meta(description="The last page's `next`")]


class Query(Struct, kw_only=True, forbid_unknown_fields=True):
    """A route's parameters. An unknown one is an error: a misspelt `at` must not get today's answer."""


class ReadQuery(Query, kw_only=True):
    consistency: Annotated[
        Literal["fresh", "cached"], Meta(description="`cached` may miss what other nodes have just logged")
    ] = "fresh"


class PageQuery(ReadQuery, kw_only=True):
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    cursor: Cursor | None = None


At = Annotated[str, Meta(description="A position, or an RFC 3339 time")]
KnownAt = Annotated[Position, Meta(description="For a time: go only by the entries up to this position")]
Under = Annotated[str, Meta(description="Only this resource and all below it")]
Atomic = Annotated[bool, Meta(description="If any event is refused, refuse them all")]
WithNames = Annotated[bool, Meta(description="Add display names, which no erasure reaches there")]
ChildKind = Annotated[str, Meta(description="For the action `create`: the kind of the child")]
Since = Annotated[str, Meta(description="An RFC 3339 time: the event did not happen earlier")]
Until = Annotated[str, Meta(description="An RFC 3339 time: the event did not happen later")]


def parse_query(request: web.Request, query_type: type[Query]) -> Query:
    """Convert a request's query string to a route's type of parameters."""
    if not request.rel_url.raw_query_string:
        return _without_parameters(query_type)
    given = request.rel_url.query
    fields = dict(given.items())
    if len(fields) != len(given):
        repeated = next(name for name in fields if len(given.getall(name)) > 1)
        field = repeated if repeated.isidentifier() else quoted(repeated)
        raise Invalid("is given more than once", field=field)
    return convert(fields, query_type, from_text=True)


@cache
def _without_parameters(query_type: type[Query]) -> Query:
    """Return the query in which every parameter has its default.

    One instance serves every request, so a handler must not change its query.
    """
    return convert({}, query_type)
