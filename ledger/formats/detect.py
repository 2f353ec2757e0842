"""Which format an input has, and its events."""

import re
from collections.abc import Iterator, Sequence

from ledger.formats import arvados, arvados_log, arvados_records, cedar, cloud_pipeline, enonic, events, irods
from ledger.formats.choices import Format
from ledger.formats.files import File
from ledger.formats.history import EVENT_FIELDS
from ledger.formats.irods_listing import is_listing
from ledger.formats.notes import BadInput, Place
from ledger.formats.reading import Found, Reading
from ledger.formats.reconcile import reconcile
from ledger.formats.tables import find_header
from ledger.formats.text import Document, NotText, read_document
from ledger.model.events import LOGGED_TYPES

_DATA_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".gz")
_EVENT_TYPE = re.compile(rf'"type"\s*:\s*"({"|".join(map(re.escape, LOGGED_TYPES))})"', re.IGNORECASE)


class Input:
    """Files, and the one format that they have."""

    def __init__(self, name: str, files: Sequence[File], format: Format | None, reading: Reading) -> None:
        self.name, self._files, self._reading = name, files, reading
        self.notes = reading.notes
        self._documents: list[tuple[Format, Document]] = []
        if format is None and enonic.is_export(files):
            format = Format.ENONIC
        elif format is None and cedar.is_export(files):
            format = Format.CEDAR
        if format not in (Format.ENONIC, Format.CEDAR):
            self._documents = list(_documents(files, format, reading))
            format = _common_format(name, self._documents)
        self.format: Format = format
        if format.holds_events and (reading.prune or reading.taken_at):
            raise BadInput(Place(name), "holds events, and --prune and --taken-at are for a system's dump")

    def events(self) -> Iterator[Found]:
        reading, documents = self._reading, [document for _, document in self._documents]
        match self.format:
            case Format.IRODS:
                snapshot = irods.read(documents, reading)
            case Format.CEDAR:
                snapshot = cedar.read(self._files, reading)
            case Format.CLOUD_PIPELINE:
                snapshot = cloud_pipeline.read(documents, reading)
            case Format.ENONIC:
                snapshot = enonic.read(self._files, reading)
            case Format.ARVADOS:  # Its log is not complete, so the lists have the last word.
                dump = arvados_records.read_dump(documents, reading.notes)
                yield from arvados_log.read(dump.log, reading)
                snapshot = arvados.read(dump, reading)
            case _:
                for format, document in self._documents:
                    read = events.read_csv if format is Format.CSV else events.read_json
                    yield from read(document, reading)
                return
        if not (snapshot.items or snapshot.members or self.format is Format.ARVADOS):
            raise BadInput(Place(self.name), f"holds nothing that {self.format} writes")
        source = self.name.rstrip("/").rpartition("/")[2].encode(errors="replace").decode()
        yield from reconcile(snapshot, reading, f"imported from {self.format}: {source}")


def _documents(
    files: Sequence[File], given: Format | None, reading: Reading
) -> Iterator[tuple[Format, Document]]:
    """A folder may also hold files that are plainly no data, such as a README."""
    for file in files:
        is_data = not file.path or file.name.lower().endswith(_DATA_SUFFIXES)
        try:
            document = read_document(file, reading.encoding, reading.notes)
        except NotText:
            if is_data:
                raise
            document = Document(file, "")
        if is_data and not document.text.strip():
            raise BadInput(file.place, "is empty")
        format = _format_of(document)
        if format is None and not is_data:
            reading.notes.warn("skipped a file of no known format", file.place)
        elif format := given or format:
            yield format, document
        else:
            raise BadInput(file.place, f"has no known format; --format takes {', '.join(Format)}")


def _format_of(document: Document) -> Format | None:
    start, name = document.text[:1000].lstrip(), document.file.name.lower()
    if re.match(r"\{|\[\s*[]{]", start):
        if _EVENT_TYPE.search(document.text[:100_000]):
            return Format.JSON
        if arvados_records.is_list(document):
            return Format.ARVADOS
        return Format.CLOUD_PIPELINE if cloud_pipeline.is_reply(document) else Format.JSON
    if is_listing(document):
        return Format.IRODS
    if find_header(document, set(EVENT_FIELDS) - {"group", "member"}):
        return Format.CSV
    if irods.is_group_list(document):
        return Format.IRODS
    if name.endswith((".csv", ".tsv")):
        return Format.CSV
    return Format.JSON if name.endswith((".json", ".jsonl", ".ndjson")) else None


def _common_format(name: str, documents: list[tuple[Format, Document]]) -> Format:
    if not documents:
        raise BadInput(Place(name), "holds no file to import")
    first, example = documents[0]
    for format, document in documents:
        if format is not first and not (format.holds_events and first.holds_events):
            cause = f"looks like {format}, and {example.file.name} like {first}; import each alone"
            raise BadInput(document.file.place, cause)
    return first
