"""What the reports share: their actions, and paging through a scan of resources."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TypeVar

from ledger.model.facts import View
from ledger.rules import rules_of
from ledger.service.queries.engine import page_cache
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_order
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.scan import START, ListKey, Scan, batches, page_of

_Item = TypeVar("_Item")


def actions_to_report(reader: ChunkedReader, action: str | None) -> Sequence[str]:
    """The action asked for, or by default `share` and every right that the ledger had by then."""
    origin = reader.context.ledger.state.origin
    assert origin is not None
    rights = rules_of(origin, max(reader.position, reader.at.known_at)).vocabulary.rights.names
    return list(dict.fromkeys((*rights, "share"))) if action is None else [action]


async def scan_each(
    reader: ChunkedReader, question: Callable[[View, str], list[_Item]], resources: list[str], _: ListKey
) -> Scan[_Item]:
    """Yield, under their keys, the items that a question finds for each resource."""
    for id, found in zip(resources, await reader.map(question, resources), strict=True):
        for number, item in enumerate(found):
            yield ListKey(id, number=number), item


async def report_page(
    reader: ChunkedReader,
    pager: Pager[ListKey],
    under: str | None,
    candidates: Callable[[ChunkedReader, str | None], Awaitable[Collection[str]]],
    scan_batch: Callable[[list[str], ListKey], Scan[_Item]],
) -> tuple[list[_Item], str | None]:
    """A page of what `scan_batch` finds among the candidates, and its `next`."""
    context = reader.context
    after = pager.after or START
    if under is not None and not context.visibility.reads(under, reader.at):
        return [], None
    cache_key = context.ledger, reader.at.pin, under, candidates
    if (ids := page_cache.get(cache_key)) is None:
        ids = await in_order(await candidates(reader, under))

    async def scan() -> Scan[_Item]:
        async for resources in batches(reader, ids, after):
            async for found in scan_batch(resources, after):
                yield found
            yield ListKey.past(resources[-1]), None

    items, next_key = await page_of(scan(), after, pager.limit)
    if next_key is None:
        return items, None
    page_cache.put(cache_key, ids, len(ids))
    return items, pager.cursor(reader.at.pin, next_key)
