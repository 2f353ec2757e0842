"""Arvados: its log and its lists as one history. The log is not complete, so the lists decide the present."""

from collections.abc import Iterator, Sequence

from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.dump import Dump
from ledger.importing.input.text import Document
from ledger.importing.reconcile import reconcile
from ledger.importing.sources.arvados import lists, log, preconditions
from ledger.importing.sources.arvados.records import read_records
from ledger.model.events import Event


def events(documents: Sequence[Document], context: ImportContext, note: str) -> Iterator[ParsedEvent]:
    record_set = read_records(documents, context.diagnostics)
    changes = log.changes_in(record_set.log, context)
    if new := [change for change in changes if change.event_id(0) not in context.logged_ids]:
        yield from preconditions.before_the_log(new, record_set, context, note)

    reader = log.LogReader(context)
    before = [change for change in changes if change.time <= (context.taken_at or change.time)]
    yield from reader.read(before)
    dump = Dump()
    if record_set.records or record_set.whole or record_set.partial:
        context.settle()
        dump = lists.read(record_set, context)
        yield from reconcile(dump, context, note)
    yield from reader.read(changes[len(before) :])

    if context.ledger.is_recording:
        yield from preconditions.true_kinds(dump, context)
        unexplained: list[Event] = [each for each in context.provenance.flagged if each.note == log.NOTE]
        yield from preconditions.needed_by(
            [*reader.new_events, *(unexplained if dump.resources else [])], dump, context
        )
