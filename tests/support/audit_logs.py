"""Logs and dumps, imported into a ledger in memory."""

import json

from tests.support.importing import rows, write
from tests.support.memory import MemoryLedger


def save_lines(path, values):
    return write(path, "".join(f"{json.dumps(value)}\n" for value in values))


def as_happened(ledger, until=None):
    """A ledger that got the same events in order of time, which is what a `record` ledger answers by."""
    ordered = MemoryLedger(ledger.rules.name, "record")
    for event in sorted((entry.event for entry in ledger.entries[1:]), key=lambda event: event.occurred_at):
        if until is None or event.occurred_at <= until:
            ordered.submit(event)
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
