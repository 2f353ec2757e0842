"""Keeping what a later dump showed, when an older one is imported after it.

A dump logs only what differed at its time. So what an older dump adds, and the later one lacked,
would last until today, unless it is taken away again at the time of the later one.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

from ledger.disk.spill import SpillDict, SpillList, SpillSet, spill_sorted
from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.dry_run import DryRun
from ledger.importing.dump import Dump, DumpedResource, Members, rows_in
from ledger.importing.options import Format
from ledger.importing.reconcile import reconcile
from ledger.importing.restating import Forecast, Replay
from ledger.model.entries import decode_entry
from ledger.model.events import Event, ResourceCreated, ResourceDeleted, is_member_event, subject_of
from ledger.model.names import is_named_principal
from ledger.model.provenance import is_from_dump
from ledger.model.state import State
from ledger.timeline.steps import key_at, time_at

_MAX_GAP_MICROSECONDS = 60 * 10**6  # Between the batches of one dump that was given no time.
_LATER = SourceLocation("the ledger's next dump")


def restoring(
    format: Format, copy: DryRun, forecast: Forecast, context: ImportContext
) -> Iterator[ParsedEvent]:
    """Yield the events that undo a backdated dump's changes where the next dump of its format differs."""
    if context.taken_at is None or not forecast.is_rewound:
        return
    backdated = SpillList[Event](Event, (each.event for each in copy.planned if each.must_apply))
    if not backdated:
        return
    before = forecast.replay(planned=len(copy.planned) - len(backdated))
    later = _next_dump(before, context.taken_at, f"imported from {format}: ")
    if later is None:
        return
    time, note = later
    is_whole = format is Format.TABLES and context.covers in (None, "all")
    shown = _shown(before.state_at(key_at(time)), backdated, is_whole=is_whole, prune=context.prune)
    forecast.settle(time)
    context.diagnostics.warn(f"a later dump is logged, so what it lacks ends at its time, {time:%F %T} UTC")
    quiet = replace(context, taken_at=time, covers="all", diagnostics=Diagnostics())
    yield from reconcile(shown, quiet, note)


def _next_dump(replay: Replay, after: datetime, prefix: str) -> tuple[datetime, str] | None:
    """Find when the first dump after a time was complete, and its note."""
    start = key_at(after)
    found: tuple[float, str] | None = None
    for step in replay.steps():
        if found and step.time > found[0] + _MAX_GAP_MICROSECONDS:
            break
        if step.key > start and prefix.encode() in step.data:
            event = decode_entry(step.data).event
            if is_from_dump(event) and (event.note or "").startswith(prefix):
                found = step.time, event.note or ""
    return None if found is None else (time_at(found[0]), found[1])


def _shown(state: State, backdated: Iterable[Event], *, is_whole: bool, prune: bool) -> Dump:
    """Describe what the events touched, as the later dump left it."""
    dump = Dump.of_any_size()
    created: SpillDict[str] = SpillDict(str)
    created.update((event.resource, event.kind) for event in backdated if type(event) is ResourceCreated)
    touched = SpillSet(subject_of(event) for event in backdated if not is_member_event(event))
    # A deletion takes with it what lay below, which no event names.
    if any(type(event) is ResourceDeleted for event in backdated):
        for id in state.resources():
            touched.add(id)
    for id in spill_sorted(str, touched):
        node = state.node(id)
        if node is not None:
            inherit = None if is_named_principal(id) else node.inherit
            item = DumpedResource(id, node.kind, _LATER, node.name, node.parent, node.owner, inherit)
            item.rows = rows_in(state, id)
            dump.add(item)
        elif id in created and prune:
            dump.covered.append(id)
        elif id in created and is_whole:
            dump.add(DumpedResource(id, created[id], _LATER, rows={}))
    for group in sorted({event.group for event in backdated if is_member_event(event)}):
        if is_whole or state.node(group) is not None:
            dump.members[group] = Members(_LATER, set(state.members(group)))
    return dump
