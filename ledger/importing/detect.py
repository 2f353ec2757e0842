"""Which format an input has, and its events."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ledger.disk.spill import SpillList
from ledger.exporting.columns import EVENT_FIELDS
from ledger.importing import proposal, time_order
from ledger.importing.context import ImportContext, ParsedEvent
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Dump
from ledger.importing.input import foreign, workbooks
from ledger.importing.input.files import File
from ledger.importing.input.mapping import NAME_FIELDS
from ledger.importing.input.tables import find_header, header_of
from ledger.importing.input.text import Document, NotText, read_document
from ledger.importing.options import Format
from ledger.importing.reconcile import reconcile
from ledger.importing.sources import cedar, events, snapshot
from ledger.importing.sources.arvados import cluster, records
from ledger.importing.sources.cloud_pipeline.log import SecurityLog
from ledger.importing.sources.cloud_pipeline.records import is_reply
from ledger.importing.sources.enonic.entries import is_log as is_enonic_log
from ledger.importing.sources.enonic.log import AuditLog
from ledger.importing.sources.enonic.nodes import is_export as is_enonic_export
from ledger.importing.sources.irods import source as irods
from ledger.importing.sources.irods.group_lists import is_group_list
from ledger.importing.sources.irods.messages import is_audit_log
from ledger.importing.sources.irods.queries import is_result
from ledger.model.errors import Invalid
from ledger.model.events import LOGGED_TYPES

_MAX_KEPT_FILES = 16  # Of more files than this, not even a short text stays in memory.
_DATA_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".gz", ".xls", ".ods")
_EVENT_TYPE = re.compile(rf'"type"\s*:\s*"({"|".join(map(re.escape, LOGGED_TYPES))})"', re.IGNORECASE)


class ImportSource:
    """Files, and the one format that they have."""

    def __init__(
        self, name: str, files: Sequence[File], format: Format | None, context: ImportContext
    ) -> None:
        self.name = name
        self._files = files
        self._context = context
        self.diagnostics = context.diagnostics
        self._documents: list[tuple[Format, Document]] = []
        if format is None and is_enonic_export(files):
            format = Format.ENONIC
        elif format is None and cedar.is_export(files):
            format = Format.CEDAR
        if format not in (Format.ENONIC, Format.CEDAR):
            self._documents = list(_documents(files, format, context))
            if format is None and _are_irods_groups(self._documents, context):
                self._documents = [(Format.IRODS, document) for _, document in self._documents]
            with self.advising():
                format = _common_format(name, self._documents)
        self.format: Format = format
        if format.holds_events and (context.prune or context.taken_at or context.covers):
            raise BadInput(
                SourceLocation(name), "holds events, and --prune, --covers and --taken-at are for a dump"
            )

    @property
    def is_plain_dump(self) -> bool:
        """Whether it is compared with the ledger's state alone, whatever entries led to that."""
        if self.format is Format.IRODS:
            return not any(is_audit_log(document) for _, document in self._documents)
        return self.format in (Format.TABLES, Format.CEDAR)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """If the block finds a fault in a table, add the mapping that would seem to mend it."""
        try:
            yield
        except Invalid as error:
            tables = (each for format, each in self._documents if format in (Format.CSV, Format.TABLES))
            advice = next(filter(None, (proposal.propose(table, self._context) for table in tables)), None)
            if advice is None:
                raise
            raise Invalid(f"{str(error).splitlines()[0]}\n{advice}") from None

    def events(self) -> Iterator[ParsedEvent]:
        """Yield the files' own events, or those that bring the ledger into the state of a dump."""
        context = self._context
        documents = [document for _, document in self._documents]
        match self.format:
            case Format.TABLES:
                context.settle()
                dump = snapshot.read(documents, context)
            case Format.IRODS:
                yield from irods.events(documents, context, self._note)
                return
            case Format.CEDAR:
                context.settle()
                dump = cedar.read(self._files, context)
            case Format.CLOUD_PIPELINE:
                yield from SecurityLog(documents, context).events(self._reconcile)
                return
            case Format.ENONIC:
                yield from AuditLog(self._files, context).events(self._reconcile)
                return
            case Format.ARVADOS:
                yield from cluster.events(documents, context, self._note)
                return
            case _:
                readers = {Format.CSV: events.read_csv}
                files = (
                    SpillList(ParsedEvent, readers.get(format, events.read_json)(document, context))
                    for format, document in self._documents
                )
                yield from time_order.merged(files, context.diagnostics)
                return
        yield from self._reconcile(dump)

    def _reconcile(self, dump: Dump) -> Iterator[ParsedEvent]:
        if not (dump.resources or dump.members or self.format is Format.TABLES):
            raise BadInput(SourceLocation(self.name), f"holds nothing that {self.format} writes")
        yield from reconcile(dump, self._context, self._note)

    @property
    def _note(self) -> str:
        source = self.name.rstrip("/").rpartition("/")[2].encode(errors="replace").decode()
        return f"imported from {self.format}: {source}"


def _documents(
    files: Sequence[File], given: Format | None, context: ImportContext
) -> Iterator[tuple[Format, Document]]:
    """Read each file as text, and detect its format.

    A folder may also hold files that are plainly no data, such as a README.
    """
    for file in files:
        for document in _read(file, context, keep=len(files) <= _MAX_KEPT_FILES):
            format = _format_of(document, context)
            if format is None and not _is_data(document.file):
                context.diagnostics.warn("skipped a file of no known format", document.file.location)
            elif format is Format.TABLES and given is Format.CSV:
                yield Format.TABLES, document
            else:
                yield given or format or _last_guess(document, context), document


def _is_data(file: File) -> bool:
    return not file.path or file.name.lower().endswith(_DATA_SUFFIXES)


def _read(file: File, context: ImportContext, *, keep: bool) -> list[Document]:
    """Read a file as text, or a workbook as the text of each sheet."""
    if file.head().startswith(b"PK") and workbooks.is_workbook(file, data := file.read()):
        return workbooks.read_sheets(file, data, context.diagnostics)
    try:
        document = read_document(file, context.encoding, context.diagnostics, keep=keep)
    except NotText:
        if _is_data(file):
            raise
        document = Document(file, "")
    if _is_data(file) and not any(map(str.strip, document.pieces())):
        raise BadInput(file.location, "is empty")
    return [document]


def _last_guess(document: Document, context: ImportContext) -> Format:
    """Say what a file of no known format is, or choose the reader whose error will tell the most."""
    name = document.file.name.lower()
    if cause := foreign.by_text(document.start):
        raise BadInput(document.file.location, cause)
    if name.endswith((".csv", ".tsv")) or proposal.looks_like_table(document, context):
        return Format.CSV
    if name.endswith((".json", ".jsonl", ".ndjson")):
        return Format.JSON
    raise BadInput(document.file.location, f"has no known format; --format takes {', '.join(Format)}")


def _format_of(document: Document, context: ImportContext) -> Format | None:
    start = document.start[:1000].lstrip()
    if re.match(r"\{|\[\s*[]{]", start):
        if is_enonic_log(document):
            return Format.ENONIC
        if _EVENT_TYPE.search(document.start[:100_000]):
            return Format.JSON
        if records.is_list(document):
            return Format.ARVADOS
        if irods.is_output(document):
            return Format.IRODS
        return Format.CLOUD_PIPELINE if is_reply(document) else Format.JSON
    is_irods = context.rules is None or context.rules.name == Format.IRODS
    if irods.is_output(document) or (is_irods and is_result(document)):
        return Format.IRODS
    if records.is_yaml(document):
        return Format.ARVADOS
    if foreign.by_text(document.start[:200].partition("\n")[0]):
        return None
    if snapshot.is_snapshot(header_of(document, (*EVENT_FIELDS, *NAME_FIELDS), context.mapping)):
        return Format.TABLES
    if find_header(document, set(EVENT_FIELDS) - {"group", "member"}, context.mapping):
        return Format.CSV
    if is_group_list(document) and (is_irods or not proposal.looks_like_table(document, context)):
        return Format.IRODS
    return (
        Format.CSV
        if document.file.path == workbooks.SHEET and proposal.looks_like_table(document, context)
        else None
    )


def _are_irods_groups(documents: list[tuple[Format, Document]], context: ImportContext) -> bool:
    """Tell whether the only tables are lists of groups for an iRODS ledger, whose names need their zone."""
    is_irods = context.rules is not None and context.rules.name == Format.IRODS
    return is_irods and all(
        format is Format.IRODS
        or (
            format is Format.TABLES
            and "resource" not in header_of(document, EVENT_FIELDS)
            and is_group_list(document)
        )
        for format, document in documents
    )


def _common_format(name: str, documents: list[tuple[Format, Document]]) -> Format:
    if not documents:
        raise BadInput(SourceLocation(name), "holds no file to import")
    first, example = documents[0]
    for format, document in documents:
        if format is not first and not (format.holds_events and first.holds_events):
            cause = f"looks like {format}, and {example.file.name} like {first}; import each alone"
            raise BadInput(document.file.location, cause)
    return first
