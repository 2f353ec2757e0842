"""Long lists that are found by going through resources in order, and their pages."""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Container, Sequence
from contextlib import aclosing
from typing import NamedTuple, TypeVar

from ledger.model.facts import View, is_resource
from ledger.model.names import check_name, is_named_principal
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext

SCAN_SECONDS = 5.0  # After this long a page is sent as it is, and its `next` goes on from there.

_FIRST_BATCH = 8
_LARGEST_BATCH = 512

_Item = TypeVar("_Item")


class ListKey(NamedTuple):
    """The sort key of an item in its list."""

    resource: str = ""
    user: str = ""
    number: int = 0

    @classmethod
    def past(cls, resource: str) -> "ListKey":
        """A key that follows every item about this resource."""
        return cls(resource, "~")  # It sorts after `user:`, `system` and `anonymous`.


START = ListKey()

# Items in order. None in place of an item says that there is no other up to that key.
Scan = AsyncGenerator[tuple[ListKey, _Item | None], None]


def validate_filters(
    context: QueryContext, action: str | None, under: str | None, principal: str | None
) -> str | None:
    """Validate the filters of a list, and return the one principal that it is about, if there is one."""
    context.ledger.rules.validate_question(principal, "read" if action is None else action)
    if under is not None:
        check_name("under", under)
    if principal is None:
        return context.visibility.user
    context.visibility.require_own(principal)
    return principal


async def batches(
    reader: ChunkedReader, ids: Sequence[str], after: ListKey, former: Container[str] = ()
) -> AsyncIterator[list[str]]:
    """The resources among these sorted ids that the token may see, from a key on. A few come first.

    `former` are projects that count although this reader may lack them.
    """
    reads = reader.context.visibility.reads

    def is_listed(view: View, id: str) -> bool:
        is_shared = not is_named_principal(id) or id in former or is_resource(view.node(id))
        return is_shared and reads(id, reader.at)

    start, size = bisect_left(ids, after.resource), _FIRST_BATCH
    while some := ids[start : start + size]:
        shown = await reader.map(is_listed, some)
        if batch := [id for id, is_shown in zip(some, shown, strict=True) if is_shown]:
            yield batch
        start, size = start + size, min(2 * size, _LARGEST_BATCH)


async def page_of(scan: Scan[_Item], after: ListKey, limit: int) -> tuple[list[_Item], ListKey | None]:
    """Up to `limit` items of each type, and the key to go on from if there may be more."""
    items = list[_Item]()
    counts = Counter[type]()
    deadline = time.monotonic() + SCAN_SECONDS
    async with aclosing(scan):
        async for key, item in scan:
            if key <= after:
                continue
            if item is not None:
                if counts[type(item)] == limit:
                    return items, after
                counts[type(item)] += 1
                items.append(item)
            elif time.monotonic() > deadline:
                return items, key
            after = key
    return items, None
