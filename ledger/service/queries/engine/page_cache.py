"""The groundwork of long lists, kept for their next page. Any page can be made without it."""

import asyncio
from collections.abc import Hashable
from typing import Any, NamedTuple

KEPT_SECONDS = 60.0
KEPT_FACTS = 1_000_000
KEPT_LISTS = 100


class _Kept(NamedTuple):
    value: Any
    facts: int
    expiry: asyncio.TimerHandle


_kept: dict[Hashable, _Kept] = {}


def keep(key: Hashable, value: object, facts: int) -> None:
    """What was used longest ago makes room."""
    _drop(key)
    while _kept and (len(_kept) >= KEPT_LISTS or facts + sum(k.facts for k in _kept.values()) > KEPT_FACTS):
        _drop(next(iter(_kept)))
    _kept[key] = _Kept(value, facts, asyncio.get_running_loop().call_later(KEPT_SECONDS, _drop, key))


def kept(key: Hashable) -> Any:
    return _kept[key].value if key in _kept else None


def _drop(key: Hashable) -> None:
    if key in _kept:
        _kept.pop(key).expiry.cancel()
