"""Bytes into text, however they were saved. Every importer reads through here."""

import codecs
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain, islice, pairwise

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input import foreign
from ledger.importing.input.code_pages import guess_code_page
from ledger.importing.input.files import MAX_FILE_BYTES, File
from ledger.model.errors import Invalid
from ledger.model.names import quoted

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["'](?!utf)([\w.-]+)""", re.IGNORECASE)
_FENCE = re.compile(r"\A\s*```[\w-]*[ \t]*(?=[\r\n])")
_START_CHARACTERS = 1_000_000


class NotText(BadInput):
    """The file is binary."""


class Document:
    """A file's text: all of it, or a function that yields it in pieces, as often as it is asked.

    No piece may end between a carriage return and the rest of that line's end.
    """

    def __init__(self, file: File, text: str | Callable[[], Iterator[str]]) -> None:
        self.file = file
        self._text = text

    @property
    def text(self) -> str:
        """The whole text, in memory."""
        return "".join(self.pieces())

    @property
    def start(self) -> str:
        """Enough of the text to tell its format by."""
        return self._text if isinstance(self._text, str) else _start_of(self)

    def pieces(self) -> Iterator[str]:
        return iter([self._text]) if isinstance(self._text, str) else self._text()

    def blocks(self) -> Iterator[str]:
        """Yield the text in runs of whole lines. The last is what follows the last line's end, if only ''."""
        waiting: list[str] = []
        for piece in self.pieces():
            end = max(piece.rfind("\n"), piece.rfind("\r")) + 1
            if end:
                yield "".join([*waiting, piece[:end]])
                waiting = []
            waiting.append(piece[end:])
        yield "".join(waiting)

    def lines(self) -> Iterator[str]:
        """Yield what lies between the ends of lines, as `split` does."""
        return chain.from_iterable(map(_lines_of, self.blocks()))


def read_document(
    file: File,
    encoding: str | None,
    diagnostics: Diagnostics,
    max_bytes: int = MAX_FILE_BYTES,
    *,
    keep: bool = True,
) -> Document:
    """Check that a file can be decoded. A byte-order mark outranks `encoding`, which outranks any guess.

    A short text is kept in memory, if `keep` allows that. Any other is read again whenever it is needed.
    """
    blocks: Callable[[], Iterator[bytes]] = partial(file.blocks, max_bytes)
    first = list(islice(blocks(), 2))
    is_short = len(first) < 2
    head = first[0] if first else b""
    checked = first.__iter__ if is_short else blocks
    if cause := foreign.by_first_bytes(head):
        raise NotText(file.location, cause)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    encoding = marked or _known(encoding or _evident_encoding(head))
    if encoding is None and not _is_utf8(checked()):
        if b"\0" in head[:2000]:
            raise NotText(file.location, "is not text")
        encoding = guess_code_page(file.name, checked(), diagnostics)
    if is_short and keep:
        return Document(file, "".join(_tidied(_decoded(file, first, encoding or "utf-8"))))
    if encoding is not None:
        deque(_decoded(file, checked(), encoding), maxlen=0)
    return Document(file, lambda: _tidied(_decoded(file, blocks(), encoding or "utf-8")))


@lru_cache(maxsize=1)
def _start_of(document: Document) -> str:
    start = ""
    for piece in document.pieces():
        start += piece
        if len(start) >= _START_CHARACTERS:
            break
    return start


def _lines_of(block: str) -> list[str]:
    lines = with_newlines(block).split("\n")
    return lines if len(lines) == 1 else lines[:-1]


def _known(encoding: str | None) -> str | None:
    """Check the name of an encoding for a file that has no byte-order mark."""
    if encoding is None:
        return None
    try:
        b"text".decode(encoding, "replace")
    except (LookupError, UnicodeError):
        raise Invalid(f"{quoted(encoding)} is not a known encoding", field="--encoding") from None
    name = codecs.lookup(encoding).name
    return f"{name}-le" if name in ("utf-16", "utf-32") else encoding


def _is_utf8(blocks: Iterable[bytes]) -> bool:
    try:
        deque(codecs.iterdecode(blocks, "utf-8"), maxlen=0)
    except UnicodeDecodeError:
        return False
    return True


def _decoded(file: File, blocks: Iterable[bytes], encoding: str) -> Iterator[str]:
    line = 1
    try:
        for text in codecs.iterdecode(blocks, encoding):
            line += text.count("\n")
            yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
        raise BadInput(
            SourceLocation(file.name, line), f"is not valid {encoding}; mend it, or pass --encoding"
        ) from None


def _tidied(texts: Iterator[str]) -> Iterator[str]:
    """Take out what is no part of the text: byte-order marks, DOS's last byte, and a fence around it."""
    pieces = _without_marks(texts)
    first = next(pieces, "")
    if fence := _FENCE.match(first):
        body = "".join([first[fence.end() :], *pieces])
        first = "\n" * fence[0].count("\n") + body.rstrip().removesuffix("```")
    return chain([first], pieces)


def _without_marks(texts: Iterator[str]) -> Iterator[str]:
    starts_line = True
    held = ""
    for text, following in pairwise(chain(texts, [""])):
        text = held + (text.removeprefix("\ufeff") if starts_line else text).replace("\n\ufeff", "\n")
        starts_line = text.endswith("\n")
        piece = text.rstrip("\r") if following else text.removesuffix("\x1a")
        held = text[len(piece) :]
        yield piece


def with_newlines(text: str) -> str:
    return re.sub(r"\r{1,2}\n|\r", "\n", text) if "\r" in text else text


def _evident_encoding(data: bytes) -> str | None:
    head = data[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else None
