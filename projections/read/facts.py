"""Fetching facts of the past, within the limits on a question's memory."""

from collections.abc import Iterator
from typing import Any

from ledger.model import work
from ledger.model.errors import TooLarge
from ledger.store.database import Connection
from ledger.turns import paced


async def fetch_facts(connection: Connection, query: str, *values: object) -> list[Any]:
    """Run a query. Raises `TooLarge` if it finds too many rows, of which it reads only the first."""
    rows = await connection.fetch(f"{query} LIMIT {work.MAX_LISTED + 1}", *values)
    if len(rows) > work.MAX_LISTED:
        raise _too_many(work.MAX_LISTED)
    return rows


def require_loadable(facts: int) -> None:
    if facts > work.MAX_LOADED_FACTS:
        raise _too_many(work.MAX_LOADED_FACTS)


def drained(rows: list[Any]) -> Iterator[Any]:
    """Take the rows out of a list in order, with pauses. Freeing them all at once would take long too."""
    rows.reverse()
    return paced(rows.pop() for _ in range(len(rows)))


def _too_many(most: int) -> TooLarge:
    return TooLarge(
        f"the question takes over {most:,} facts of the past; ask about a shorter period, or about one "
        "folder with `under`"
    )
