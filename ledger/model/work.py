"""How much one question may read and list, so that neither its time nor its memory follows the ledger."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

from ledger.model.errors import TooLarge
from ledger.turns import paced

MAX_READS_PER_QUESTION = 5_000_000
MAX_LISTED = 1_000_000  # Ids that are held at once, or facts that one query of the past finds.
MAX_LOADED_FACTS = 2_000_000  # Of the past, by all the queries of one question.

_T = TypeVar("_T")


def too_many_reads(most: float) -> TooLarge:
    return TooLarge(
        f"the question takes over {most:,} steps to answer; ask about less at once, such as fewer checks, "
        "or one folder with `under`"
    )


def too_long_a_list(most: int) -> TooLarge:
    return TooLarge(
        f"the question takes in over {most:,} resources or principals; ask about one folder at a time, "
        "with `under`"
    )


def limit_request(field: str, count: int, most: int) -> None:
    """Raise `TooLarge` if one request has too many items in a field."""
    if count > most:
        raise TooLarge(f"there are {count:,}, and the limit is {most:,} a request", field=field)


def require_listable(count: int) -> None:
    if count > MAX_LISTED:
        raise too_long_a_list(MAX_LISTED)


def listed(items: Iterable[_T]) -> list[_T]:
    """List the items, with pauses. Raises `TooLarge` as soon as there are too many."""
    found = list(islice(paced(items), MAX_LISTED + 1))
    require_listable(len(found))
    return found
