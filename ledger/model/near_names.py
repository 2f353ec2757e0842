"""The known names that someone may have meant. The work does not grow with the ledger."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from string import ascii_lowercase, digits

from ledger.model.names import PRINCIPAL_PREFIXES, is_named_principal, quoted
from ledger.model.seen_names import SeenNames, plain_spelling
from ledger.turns import paced

MAX_NEAR_NAMES = 3
MAX_EDITED_CHARACTERS = 64  # Slips are looked for this far from the end of a name.
MAX_SCANNED_NAMES = 5000
MIN_PART_CHARACTERS = 3

_ALPHABET = ascii_lowercase + digits + "-_./ "


def near_names(seen: SeenNames, name: str, *, thorough: bool = True) -> list[str]:
    """Suggest names, from the first of these that gives any.

    Another case, Unicode form, prefix or slash. If `thorough`, one slip of the hand, and then a name that
    has this one as a part.
    """
    plain = plain_spelling(name)
    searches = [_known(seen, _forms(plain))]
    if thorough:
        searches += _known(seen, _slips(plain)), _containing(seen, plain)
    for search in searches:
        if found := list(dict.fromkeys(islice(search, 2 * MAX_NEAR_NAMES))):
            return found[:MAX_NEAR_NAMES]
    return []


def did_you_mean(near: Iterable[str]) -> str:
    return f"Did you mean {' or '.join(map(quoted, near))}?"


def _known(seen: SeenNames, spellings: Iterator[str]) -> Iterator[str]:
    return chain.from_iterable(map(seen.spelt, paced(spellings)))


def _forms(plain: str) -> Iterator[str]:
    yield plain
    bare = _without_prefix(plain).strip().strip("/")
    for prefix in ("", "/", *PRINCIPAL_PREFIXES):
        if (form := prefix + bare) != plain:
            yield form


def _slips(plain: str) -> Iterator[str]:
    """Every text in which one character is dropped, swapped with the next, added or replaced."""
    first = max(len(plain) - len(_without_prefix(plain)), len(plain) - MAX_EDITED_CHARACTERS)
    for index in range(len(plain), first - 1, -1):
        head = plain[:index]
        tail = plain[index:]
        yield head + tail[1:]
        yield head + tail[1:2] + tail[:1] + tail[2:]
        for character in _ALPHABET:
            yield head + character + tail
            yield head + character + tail[1:]


def _containing(seen: SeenNames, plain: str) -> Iterator[str]:
    part = _without_prefix(plain)
    if len(part) >= MIN_PART_CHARACTERS:
        for name in islice(seen.names(), MAX_SCANNED_NAMES):
            is_same_sort = is_named_principal(name) == is_named_principal(plain)
            if is_same_sort and part in _without_prefix(name).lower():
                yield name


def _without_prefix(name: str) -> str:
    return name.partition(":")[2] if is_named_principal(name) else name
