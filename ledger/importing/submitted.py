"""Events for `submit` and `preview`: JSON exactly as the API takes it, with none of an import's tidying."""

from ledger.importing.diagnostics import Diagnostics, located
from ledger.importing.input.files import File, files_at
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import read_document
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.validation import validate


def read_events(source: str) -> tuple[list[Event], bool]:
    """Read a file, standard input or JSON text. Also say if it is a batch: anything but one bare object."""
    file = _one_file(source)
    document = read_document(file, "utf-8", Diagnostics())
    events: list[Event] = []
    for location, value in json_values(document):
        with located(location):
            events.append(convert(value, Event))  # type: ignore[arg-type]
            validate(events[-1])
    if not events:
        raise Invalid(f"{file.name}: holds no events")
    return events, len(events) > 1 or document.start.lstrip().startswith("[")


def _one_file(source: str) -> File:
    if source.lstrip().startswith(("{", "[")):
        data = source.encode(errors="surrogateescape")
        return File("the argument", "", len(data), lambda: data)
    files = files_at(source)
    if len(files) != 1:
        raise Invalid(f"holds {len(files):,} files; `import` takes folders and archives", field=source)
    return files[0]
