"""Telling the caller how far an import has come."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

_ITEMS_PER_REPORT = 256

# It is given the stage, its count so far, and its total if that is known.
ProgressCallback = Callable[[str, int, int | None], object]

_T = TypeVar("_T")


def unreported(stage: str, done: int, total: int | None) -> None:
    """Show no progress."""


def tracked(
    items: Iterable[_T], progress: ProgressCallback, stage: str, total: int | None = None
) -> Iterator[_T]:
    """Pass the items on, and report their count at the start, now and then, and at the end."""
    done = 0
    progress(stage, done, total)
    for done, item in enumerate(items, 1):
        yield item
        if done % _ITEMS_PER_REPORT == 0:
            progress(stage, done, total)
    progress(stage, done, total)
