"""Bytes into text, and text into JSON values, however they were saved. Every importer reads through here."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import charset_normalizer

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input import foreign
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
_WHITESPACE = re.compile(r"\s*")

# The letters that a word in one language has beyond ASCII, by code page. The likelier page is first.
_ALPHABETS = {
    "cp1252": ("àâäæçéèêëîïôöœùûüÿ", "äöüßé", "áéíñóúüï", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé", "äöõüšž"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž"),
}
_PUNCTUATION = "\xa0\u2018\u2019\u201a\u201c\u201d\u201e\u2013\u2014\u2026\u2022«»€§°©®"
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_OFFERED = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_MAX_SAMPLED_WORDS = 2000


class NotText(BadInput):
    """The file is binary."""


class Document(NamedTuple):
    file: File
    text: str

    def lines(self) -> list[str]:
        return _with_newlines(self.text).split("\n")


def read_document(
    file: File, encoding: str | None, diagnostics: Diagnostics, max_bytes: int = MAX_FILE_BYTES
) -> Document:
    """Decode a file. A byte-order mark outranks `encoding`, which outranks any guess."""
    data = file.read(max_bytes)
    if cause := foreign.by_first_bytes(data):
        raise NotText(file.location, cause)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _evident_encoding(data) or _code_page(file, data, diagnostics)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise BadInput(
            SourceLocation(file.name, line), f"is not valid {encoding}; mend it, or pass --encoding"
        ) from None
    except (LookupError, UnicodeError):
        raise Invalid(f"{quoted(encoding)} is not a known encoding", field="--encoding") from None
    text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")
    if fence := _FENCE.match(text):
        text = "\n" * fence[0].count("\n") + text[fence.end() :].rstrip().removesuffix("```")
    return Document(file, text)


def json_values(document: Document) -> Iterator[tuple[SourceLocation, Any]]:
    """Yield each value of a JSON or JSON Lines file, or of several run together. An array gives its items."""
    text = _with_newlines(document.text)
    name = document.file.name
    parse = json.JSONDecoder().raw_decode
    in_array = False
    line = first_line = document.file.first_line or 1
    counted = 0
    at = _skip_whitespace(text, 0)
    while at < len(text) or in_array:
        if not in_array and text[at] == "[":
            at = _skip_whitespace(text, at + 1)
            in_array = True
        if in_array and text.startswith("]", at):
            at = _skip_whitespace(text, at + 1)
            in_array = False
            continue
        line = line + text.count("\n", counted, at)
        counted = at
        try:
            value, at = parse(text, at)
            at = _skip_whitespace(text, at)
            if text.startswith(",", at):
                at = _skip_whitespace(text, at + 1)
            elif in_array and not text.startswith("]", at):
                raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
        except json.JSONDecodeError as error:
            raise _malformed(SourceLocation(name, first_line + error.lineno - 1), line, error) from None
        except (RecursionError, ValueError):
            raise BadInput(
                SourceLocation(name, line), "is nested too deeply, or holds too long a number"
            ) from None
        yield SourceLocation(name, line), value


def _malformed(location: SourceLocation, first_line: int, error: json.JSONDecodeError) -> BadInput:
    cause = f"is not valid JSON: {error.msg.removesuffix(' at').lower()} at column {error.colno}"
    if location.line != first_line:
        cause += f", in the value that starts on line {first_line}"
    return BadInput(location, cause)


def _skip_whitespace(text: str, at: int) -> int:
    white = _WHITESPACE.match(text, at)
    return white.end() if white else at


def _with_newlines(text: str) -> str:
    return re.sub(r"\r{1,2}\n|\r", "\n", text) if "\r" in text else text


def _evident_encoding(data: bytes) -> str | None:
    head = data[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if declared := _DECLARED.match(head):
        return declared[1].decode()
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(file: File, data: bytes, diagnostics: Diagnostics) -> str:
    """Guess the code page of text that is not UTF-8.

    A wrong guess would log a wrong name for ever, so a page is taken only if every word fits it.
    """
    if b"\0" in data[:2000]:
        raise NotText(file.location, "is not text")
    non_ascii = (word for word in _WORD.finditer(data) if not word[0].isascii())
    words = [word[0] for word in islice(non_ascii, _MAX_SAMPLED_WORDS)]
    not_utf8 = [word for word in words if _try_decode(word, "utf-8") is None]
    if len(not_utf8) * 2 <= len(words):
        return "utf-8"  # With damage, which decoding will locate.
    location = SourceLocation(file.name, data.count(b"\n", 0, data.find(not_utf8[0])) + 1)
    page = _latin_page(words) or _other_page(words)
    if page is None:
        candidates = (
            f"{quoted(text)} in {page}" for page in _OFFERED if (text := _try_decode(not_utf8[0], page))
        )
        raise BadInput(
            location, f"is not UTF-8; it might read {', '.join(candidates)}; say which with --encoding"
        )
    sample = quoted(not_utf8[0].decode(page, "replace"))
    diagnostics.warn(
        f"not UTF-8, so read as {page}, which gives {sample}; --encoding names another", location
    )
    return page


def _try_decode(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)[:20]
    except UnicodeDecodeError:
        return None


def _latin_page(words: list[bytes]) -> str | None:
    for page, alphabets in _ALPHABETS.items():
        spelled = [word.decode(page, "replace").lower() for word in words]
        if all(_fits(word, alphabets) for word in spelled) and any(len(word) > 2 for word in spelled):
            return page
    return None


def _fits(word: str, alphabets: tuple[str, ...]) -> bool:
    """Tell whether a word could be one of a language with one of these alphabets.

    Misread text mixes the letters of several languages in one word, or has hardly a plain letter.
    """
    letters = [letter for letter in word if not letter.isascii() and letter not in _PUNCTUATION]
    has_plain_letters = len(letters) <= max(1, len(word) * 3 // 4)
    return has_plain_letters and any(set(letters) <= set(alphabet) for alphabet in alphabets)


def _other_page(words: list[bytes]) -> str | None:
    """Guess a code page that is not Latin.

    Other scripts are told apart by the frequency of their letters, which takes a fair amount of text.
    """
    sample = b" ".join(words)
    best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_PAGES, threshold=0.1).best()
    return best.encoding if best is not None and len(sample) >= 100 and best.coherence >= 0.5 else None
