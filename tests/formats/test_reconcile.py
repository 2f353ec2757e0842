"""Whatever two states the rules can reach, reconciling turns the one into the other."""

import pytest

from ledger.cli.imports.rehearsal import Rehearsal
from ledger.formats.notes import Place
from ledger.formats.reading import Reading
from ledger.formats.reconcile import reconcile
from ledger.formats.snapshot import Item, Snapshot, rows_in
from tests.support.histories import generate


def shape(state):
    nodes = map(state.node, state.resources())
    return {node.id: (node.kind, node.parent, node.inherit, rows_in(state, node.id)) for node in nodes}


def snapshot_of(source, ledger):
    snapshot = Snapshot(covered=list(ledger.resources()))
    for id, (kind, parent, inherit, rows) in shape(source).items():
        item = snapshot.add(Item(id, kind, Place("dump"), parent=parent, rows=rows))
        item.owner, item.inherit = source.node(id).owner, None if kind == "file" else inherit
        known = ledger.node(id)
        if known and ((parent is None and known.parent) or known.status == "pending_delete"):
            snapshot.remade.add(id)
    return snapshot


def reconciled(rehearsal, source):
    reading = Reading(rehearsal.state, prune=True)
    events = reconcile(snapshot_of(source, rehearsal.state), reading, "test")
    return list(rehearsal.play(events, reading.notes))


@pytest.mark.parametrize("rules", ["irods", "cedar", "cloud-pipeline", "enonic", "arvados"])
@pytest.mark.parametrize("seed", range(8))
def test_a_ledger_reaches_any_snapshot_and_then_stays(rules, seed):
    history = generate(rules, "record", seed, 200).ledger
    rehearsal = Rehearsal(history.rules, "enforce")
    for entry in history.entries:
        rehearsal.follow(entry)

    for source in (history.at(80), history.state, generate(rules, "record", seed + 100, 150).ledger.state):
        reconciled(rehearsal, source)
        assert shape(rehearsal.state) == shape(source)
        assert reconciled(rehearsal, source) == []
