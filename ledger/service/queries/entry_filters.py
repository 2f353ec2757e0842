"""The filters of the history that its projection does not index.

An event id is found by the log's own index. For the rest the database scans the entries' bytes, a window at a
time. Either only proposes positions, and the verified entry decides.
"""

from collections.abc import Sequence
from functools import partial

from msgspec.json import encode

from ledger.model.entries import Entry
from ledger.model.events import ResourceUpdated
from ledger.service.queries.engine.context import QueryContext
from ledger.store import log_search
from ledger.wire.history import Difference
from projections.read import search
from projections.read.search import Filters

WINDOW_ENTRIES = 20_000

_EDIT = b'"event":{"type":"resource.updated"'  # Users' text cannot spell this, since its quotes are escaped.


def passes(filters: Filters, entry: Entry) -> bool:
    event = entry.event
    return (
        filters.late in (None, entry.late)
        and filters.edits in (None, type(event) is ResourceUpdated)
        and filters.event_id in (None, event.id)
        and filters.client in (None, entry.client, entry.client_id)
        and (
            filters.context is None
            or any(filters.context in (*pair, "=".join(pair)) for pair in (event.context or {}).items())
        )
    )


async def find(
    context: QueryContext, filters: Filters, span: range, most: int, among: Sequence[int] | None = None
) -> tuple[dict[int, Difference], range]:
    """As `search.find`, but it passes over entries that cannot match the further filters."""
    ledger = context.ledger
    indexed = partial(search.find, context.service.history_db, ledger.name, filters)
    pieces = _pieces(filters)
    if not span or (filters.event_id is None and not pieces):
        return await indexed(span, most, among)
    if filters.event_id is not None:
        async with context.service.db.connection_for(ledger.name) as connection:
            found = await log_search.with_id(
                connection, ledger.name, filters.event_id, encode(filters.event_id)
            )
        candidates = sorted((each for each in found if each in span), reverse=span.step < 0)
        window = span
    else:
        first, rest = await indexed(span, 1, among)  # Skip what the index rules out.
        if not first:
            return first, rest
        span = span[span.index(next(iter(first))) :]
        window = span[:WINDOW_ENTRIES]
        wanted = max(most, search.MAX_ROUND_POSITIONS // 8)
        async with context.service.db.connection_for(ledger.name) as connection:
            candidates = await log_search.containing(connection, ledger.name, window, pieces, wanted)
        if len(candidates) == wanted:
            window = window[: window.index(candidates[-1]) + 1]
    if among is not None:
        listed = set(among)
        candidates = [each for each in candidates if each in listed]
    matches, rest = await indexed(window, most, candidates)
    return matches, span[len(window) - len(rest) :]


def _pieces(filters: Filters) -> list[tuple[bytes, bool]]:
    """List the bytes that every match has, or lacks."""
    pieces = []
    if filters.edits is not None:
        pieces.append((_EDIT, filters.edits))
    if filters.client is not None:
        pieces.append((b":" + encode(filters.client), True))
    if filters.context is not None:  # Whatever follows the last `=` ends a key or a value.
        pieces += [(b'"context":{', True), (encode(filters.context.rpartition("=")[2])[1:], True)]
    return pieces
