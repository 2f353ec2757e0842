"""iRODS: which files are its own, and the events of its audit messages and dumps together."""

from collections.abc import Iterator, Sequence

from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import BadInput
from ledger.importing.input.text import Document
from ledger.importing.reconcile import reconcile
from ledger.importing.sources.irods import audit, baton, zone
from ledger.importing.sources.irods.listing import is_listing
from ledger.importing.sources.irods.messages import is_audit_log, read_messages
from ledger.importing.sources.irods.result_sets import is_iquest


def is_output(document: Document) -> bool:
    """Tell whether one of iRODS's tools wrote this. A table, or a list of groups, could be any system's."""
    return is_audit_log(document) or baton.is_baton(document) or is_listing(document) or is_iquest(document)


def events(documents: Sequence[Document], context: ImportContext, note: str) -> Iterator[ParsedEvent]:
    """Yield the messages' events in order of time, and among them those that mend what the dump shows."""
    logs = [document for document in documents if is_audit_log(document)]
    others = [document for document in documents if document not in logs]
    messages = sorted(
        (each for log in logs for each in read_messages(log, context)), key=lambda each: each.time
    )
    before = [message for message in messages if message.time <= (context.taken_at or message.time)]
    catalogue = zone.catalogue_of(others, context)
    groups = zone.groups_in(catalogue, context.ledger)
    yield from audit.read(before, groups, context)
    if others:
        if not (
            catalogue.objects or catalogue.groups or catalogue.user_types or context.diagnostics.warnings()
        ):
            raise BadInput(others[0].file.location, "holds nothing that irods writes")
        context.settle()
        yield from reconcile(zone.read(catalogue, context), context, note)
    yield from audit.read(messages[len(before) :], groups, context)
