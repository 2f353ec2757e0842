"""Whatever two states the rules can reach, reconciling turns the one into the other."""

import pytest

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import SourceLocation
from ledger.importing.dry_run import DryRun
from ledger.importing.dump import Dump, DumpedResource, rows_in
from ledger.importing.reconcile import reconcile, top_down
from tests.support.histories import generate


def shape(state):
    nodes = map(state.node, state.resources())
    return {node.id: (node.kind, node.parent, node.inherit, rows_in(state, node.id)) for node in nodes}


def dump_of(source, ledger):
    dump = Dump(covered=list(ledger.resources()))
    for id, (kind, parent, inherit, rows) in shape(source).items():
        item = dump.add(DumpedResource(id, kind, SourceLocation("dump"), parent=parent, rows=rows))
        item.owner, item.inherit = source.node(id).owner, None if kind == "file" else inherit
        known = ledger.node(id)
        if known and ((parent is None and known.parent) or known.status == "pending_delete"):
            dump.remade.add(id)
    return dump


def reconciled(dry_run, source):
    context = ImportContext(dry_run.state, prune=True, covers="all")
    events = reconcile(dump_of(source, dry_run.state), context, "test")
    return list(dry_run.simulate(events, context.diagnostics))


@pytest.mark.parametrize("rules", ["irods", "cedar", "cloud-pipeline", "enonic", "arvados"])
@pytest.mark.parametrize("seed", range(8))
def test_a_ledger_reaches_any_dump_and_then_stays(rules, seed):
    history = generate(rules, "record", seed, 200).ledger
    dry_run = DryRun(history.rules, "enforce")
    dry_run.load(history.entries)

    for source in (history.at(80), history.state, generate(rules, "record", seed + 100, 150).ledger.state):
        reconciled(dry_run, source)
        assert shape(dry_run.state) == shape(source)
        assert reconciled(dry_run, source) == []


def test_each_item_comes_once_and_after_those_that_it_names():
    place = SourceLocation("dump")
    items = [
        DumpedResource("v1", "file", place, parent="box"),
        DumpedResource("v3", "file", place, parent="box", predecessor="v2"),
        DumpedResource("v2", "file", place, parent="box", predecessor="v1"),
        DumpedResource("box", "folder", place),
    ]
    assert [item.id for item in top_down({item.id: item for item in items})] == ["box", "v1", "v2", "v3"]
