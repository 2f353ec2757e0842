"""Whether a token that is bound to a user sent an entry, and the key under which an event's id is found.

All other tokens count as one sender, the application. The mark and the key are part of the stored format.
"""

import hashlib

from msgspec.structs import replace

from ledger.model.entries import Entry
from ledger.model.events import LoggedEvent
from ledger.model.verdicts import Verdict

# It opens the `detail`, where a release that knows only format 1 reads past it. No rule's sentence begins so.
_MARK = "bound token"


def marked_as_bound(verdict: Verdict) -> Verdict:
    """Have a verdict say that its event came with a token that is bound to the actor."""
    return replace(verdict, detail=_MARK if verdict.detail is None else f"{_MARK}: {verdict.detail}")


def is_bound(entry: Entry) -> bool:
    """Whether a token that is bound to the actor sent the entry. Release 0.1 did not say."""
    return entry.detail is not None and entry.detail.startswith(_MARK)


def unmarked(entry: Entry) -> Entry:
    """The entry with nothing in its `detail` but what the rules said."""
    if entry.detail is None or not is_bound(entry):
        return entry
    return replace(entry, detail=entry.detail.removeprefix(_MARK).removeprefix(": ") or None)


def id_key(entry: Entry) -> str | None:
    """The entry's key in the index of ids: the id itself, unless another sender had used that first."""
    return own_id_key(entry.event, is_bound(entry)) if entry.shared_id else entry.event.id


def own_id_key(event: LoggedEvent, bound: bool) -> str:
    """The key of an id among those of its sender alone. No id equals it: it has a control character."""
    sender = event.actor if bound else ""
    return "\x1f" + hashlib.sha256(f"{sender}\x1f{event.id}".encode()).hexdigest()


def settles_id(entry: Entry, event: LoggedEvent, bound: bool) -> bool:
    """Whether an entry with the event's id decides what becomes of the event.

    The sender's own does. Another's does only if it is the same event, and a user's refusal never stands
    in for the application's verdict.
    """
    if is_bound(entry) == bound and (not bound or entry.event.actor == event.actor):
        return True
    return entry.event == event and (bound or entry.outcome != "refused")
