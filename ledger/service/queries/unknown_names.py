"""Looking up the names that a question is given, so that a misspelt one does not pass for a clean record."""

from collections.abc import Iterable

from ledger.model.names import BUILT_IN
from ledger.model.near_names import near_names
from ledger.model.seen_names import SeenNames
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.turns import paced
from ledger.wire.questions import UnknownName

# The parameters that name a user, a group or a resource, on whichever route.
NAME_PARAMETERS = frozenset(
    {"principal", "actor", "resource", "under", "subtree", "group", "member", "owner"}
)
MAX_NAMES_WITH_SUGGESTIONS = 20

Typed = Iterable[tuple[str, str | None]]  # Each name after the parameter that held it.


def unknown_names(
    caller: Caller, ledger: LiveLedger, typed: Typed, *, thorough: bool = True
) -> tuple[UnknownName, ...]:
    """The names that the ledger has never seen, from memory alone.

    A token that is bound to a user is told of none, and only one that may list names gets suggestions.
    """
    if caller.user is not None:
        return ()
    return unknown_among(ledger.seen_names, typed, suggest=caller.has("audit"), thorough=thorough)


def unknown_among(
    seen: SeenNames, typed: Typed, *, suggest: bool = True, thorough: bool = True
) -> tuple[UnknownName, ...]:
    """The names that were never seen. `near_names` describes `thorough`."""
    found: list[UnknownName] = []
    for field, name in paced(typed):
        if name is not None and seen.is_unknown(name) and name not in BUILT_IN:
            is_suggested = suggest and len(found) < MAX_NAMES_WITH_SUGGESTIONS
            near = near_names(seen, name, thorough=thorough) if is_suggested else ()
            found.append(UnknownName(field, name, tuple(near)))
    return tuple(found)
