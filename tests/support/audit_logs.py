"""Logs and dumps, imported into a ledger in memory."""

import json

from ledger.importing.restating import Replay
from ledger.timeline.steps import LAST, key_at
from tests.support.importing import rows, write
from tests.support.memory import MemoryLedger


def save_lines(path, values):
    return write(path, "".join(f"{json.dumps(value)}\n" for value in values))


def as_happened(ledger, until=None):
    """The ledger with its entries judged again in order of time, as the service does with late ones."""
    ordered = MemoryLedger(ledger.rules.name, "record")
    replay = Replay(ledger.encoded, ledger.rules)
    ordered.entries += replay.entries(LAST if until is None else key_at(until))
    ordered.state = replay.state
    return ordered


def standing(ledger):
    """Each resource's place, owner and ACL, and each group's members."""
    state = ledger.state
    nodes = map(state.node, state.resources())
    resources = {node.id: (node.parent, node.name, node.owner, rows(ledger, node.id)) for node in nodes}
    return resources | {
        node.id: members for node in state.nodes() if (members := set(state.members(node.id)))
    }


def objections(ledger):
    """The actor of each event by somebody, that was flagged or refused."""
    entries = (entry for entry in ledger.entries if entry.event.actor != "system")
    return [(entry.event.actor, entry.detail) for entry in entries if entry.outcome != "applied"]
