"""A cache of the work behind a long list, for its next page. Any page can be made without it."""

import asyncio
from collections.abc import Hashable
from typing import Any, NamedTuple

TTL_SECONDS = 60.0
MAX_FACTS = 1_000_000
MAX_LISTS = 100


class _Cached(NamedTuple):
    value: Any
    facts: int
    expiry: asyncio.TimerHandle


_cache: dict[Hashable, _Cached] = {}


def put(key: Hashable, value: object, facts: int) -> None:
    """Cache a value whose size is `facts`. What was put longest ago makes room."""
    _drop(key)
    while _cache and (len(_cache) >= MAX_LISTS or facts + sum(k.facts for k in _cache.values()) > MAX_FACTS):
        _drop(next(iter(_cache)))
    expiry = asyncio.get_running_loop().call_later(TTL_SECONDS, _drop, key)
    _cache[key] = _Cached(value, facts, expiry)


def get(key: Hashable) -> Any:
    """The cached value, or None."""
    return _cache[key].value if key in _cache else None


def forget(ledger: object) -> None:
    """Drop every value whose key, a tuple, has this ledger in it."""
    for key in [key for key in _cache if isinstance(key, tuple) and ledger in key]:
        _drop(key)


def _drop(key: Hashable) -> None:
    if key in _cache:
        _cache.pop(key).expiry.cancel()
