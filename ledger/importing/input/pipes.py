"""The lines of a pipe that stays open, as they arrive."""

import codecs
import io
import os
import queue
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.input.files import MIB, STANDARD_INPUT, File
from ledger.model.errors import Invalid
from ledger.model.names import quoted

MAX_LINE_CHARACTERS = 16 * MIB
MAX_WAITING_LINES = 1000  # With so many unread, the writer is made to wait.


class Line(NamedTuple):
    location: SourceLocation
    text: str

    def as_file(self) -> File:
        """Make the line a file of its own, which every importer can read. It must be one line of JSON."""
        if len(self.text) > MAX_LINE_CHARACTERS:
            raise BadInput(self.location, f"is over the limit of {MAX_LINE_CHARACTERS:,} characters")
        if not self.text.lstrip("\ufeff \t").startswith(("{", "[")):
            raise BadInput(
                self.location, "is not JSON; --follow takes one value on each line, as `jq -c` prints"
            )
        try:
            data = self.text.rstrip().encode()
        except UnicodeEncodeError:
            raise BadInput(self.location, "is not valid in its encoding; pass --encoding") from None
        return File(self.location.file, "", len(data), lambda: data, self.location.line)


_Arrival = Line | Exception | None  # None is the end.


def arriving_lines(path: str, encoding: str | None) -> Iterator[list[Line]]:
    """Yield the lines that have come since the last time, or wait for one. It ends when the writer closes."""
    if path != "-" and (Path(path).is_file() or Path(path).is_dir()):
        raise BadInput(SourceLocation(path), "is no pipe; follow a file with `tail -n +1 -F FILE` and -")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise Invalid(f"{quoted(encoding or '')} is not a known encoding", field="--encoding") from None
    arrivals: queue.Queue[_Arrival] = queue.Queue(MAX_WAITING_LINES)
    threading.Thread(target=_read, args=(path, encoding, arrivals), daemon=True).start()
    while True:
        batch = [arrivals.get()]
        batch += [arrivals.get() for _ in range(arrivals.qsize())]
        if lines := [each for each in batch if isinstance(each, Line)]:
            yield lines
        if isinstance(batch[-1], Exception):
            raise batch[-1]
        if batch[-1] is None:
            return


def _read(path: str, encoding: str | None, arrivals: queue.Queue[_Arrival]) -> None:
    name = STANDARD_INPUT if path == "-" else path
    try:
        # A copy of standard input, since Python cannot exit while a thread waits on its own.
        with os.fdopen(os.dup(sys.stdin.fileno()), "rb") if path == "-" else Path(path).open("rb") as stream:
            if stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                encoding = "utf-16"
            text = io.TextIOWrapper(stream, encoding or "utf-8-sig", "surrogateescape")
            for number, line in enumerate(_bounded_lines(text), 1):
                if line.strip():
                    arrivals.put(Line(SourceLocation(name, number), line))
    except (OSError, ValueError, LookupError) as error:
        arrivals.put(BadInput(SourceLocation(name), f"cannot be read: {error}"))
    else:
        arrivals.put(None)


def _bounded_lines(stream: io.TextIOBase) -> Iterator[str]:
    """Yield each line. Of one that is too long, only enough is kept to show that it is."""
    while line := stream.readline(MAX_LINE_CHARACTERS + 1):
        rest = line
        while rest and not rest.endswith("\n"):
            rest = stream.readline(MIB)
        yield line
