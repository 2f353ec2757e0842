"""Warnings about names that a user holds through a token of their own, where a ledger is not strict."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ledger.model import events
from ledger.model.entries import Entry, decode_entry
from ledger.model.errors import LedgerError
from ledger.model.facts import Node
from ledger.model.names import ADMIN_ROLE, is_group, quoted
from ledger.model.senders import is_bound
from ledger.model.state import State
from ledger.service.integrity import proving
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine import page_cache
from ledger.service.service import Service
from ledger.turns import in_turns, paced
from ledger.wire.ledgers import ResultWarning


async def claimed_names(
    service: Service, ledger: LiveLedger, entries: Sequence[Entry], most: int
) -> dict[int, list[ResultWarning]]:
    """By position, warn of up to `most` names in each entry that a user's own token took first."""
    if ledger.settings.strict:
        return {}

    def at_stake() -> list[tuple[Entry, Node]]:
        return [(e, node) for e in paced(entries, 16) for node in islice(_at_stake(ledger.state, e), most)]

    named = at_stake() if len(entries) < 16 else await in_turns(at_stake)
    holders = await _claimants(service, ledger, {node.owner_since for _, node in named})
    found: dict[int, list[ResultWarning]] = {}
    for entry, node in named:
        if (user := holders.get(node.owner_since)) is not None:
            text = f"{quoted(user)} took the name {quoted(node.id)} with a token of their own"
            if entry.outcome != "refused" and node.owner is not None:
                text += f", so {quoted(node.owner)} decides who gets what it is given"
            warning = ResultWarning("claimed_name", f"{text}. A strict ledger prevents this")
            found.setdefault(entry.position, []).append(warning)
    return found


def _at_stake(state: State, entry: Entry) -> Iterator[Node]:
    """What has the id that the entry failed to create, or the others' groups that it gives something to."""
    event = entry.event
    if entry.outcome == "refused":
        if entry.reason == "conflict" and events.is_creation(event):
            yield from filter(None, [state.node(event.resource)])
        return
    if type(event) is events.PermissionGranted and event.allow:
        given = [event.principal]
    elif type(event) is events.AclReplaced:
        given = [row.principal for row in event.acl if row.allow]
    elif type(event) is events.MemberAdded:
        given = [event.member]
    else:
        return
    for node in map(state.node, filter(is_group, given)):
        if (
            node
            and node.owner not in (None, event.actor)
            and ADMIN_ROLE not in state.groups(node.owner or "")
        ):
            yield node


async def _claimants(
    service: Service, ledger: LiveLedger, positions: Collection[int]
) -> dict[int, str | None]:
    """The user whose own token sent each of these entries, if one did."""
    key = "claimants", ledger
    known: dict[int, str | None] = page_cache.get(key) or {}
    if unknown := [position for position in positions if position not in known]:
        with suppress(LedgerError):  # The events are logged already, and a warning must not fail them.
            for position, data in (await proving.entries(service, ledger, unknown)).items():
                entry = decode_entry(data)
                known[position] = entry.event.actor if is_bound(entry) else None
            page_cache.put(key, known, len(known))
    return known
